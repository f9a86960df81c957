"""The serial and VGA console: a login, then the commands of the table, and nothing else."""
