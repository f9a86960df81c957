"""C-FIND, for stored instances and for the worklist."""
