"""The operator's commands, and the interfaces that offer them: command line, console and front panel."""
