"""A DICOM archive that a radiology department can rack and forget."""

__version__ = "0.1.0"
