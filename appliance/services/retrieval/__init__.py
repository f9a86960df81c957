"""C-MOVE and C-GET."""
