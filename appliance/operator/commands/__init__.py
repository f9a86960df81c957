"""Each module here declares commands. They import pydicom only when they run, since that takes time."""
