"""The front panel: pages to read, and a few commands of the table behind keys."""
