"""Discs and sticks: read whatever is on them into the archive, and write file sets that others can read."""
