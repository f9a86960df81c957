"""Reading and writing DICOM bytes. Pure functions of files and bytes."""
