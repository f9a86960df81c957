"""Each module here declares the checks of one subject. An id never changes: sites filter on it."""
