"""The data directory: its layout, its format version, and the small files of state in it."""
