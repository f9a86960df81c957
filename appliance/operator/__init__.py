"""The command table, and the faces that present it."""
