"""Small checks of the machine, and the alarms that they raise."""
