"""The forms of the pages. Each runs one command of the command table."""
