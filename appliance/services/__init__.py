"""One module for each DICOM service, between the wire and the archive."""
