"""Query the index, for C-FIND, QIDO-RS and commands."""
