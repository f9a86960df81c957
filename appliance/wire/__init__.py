"""The DICOM upper layer (PS3.8) and DIMSE messages (PS3.7). Knows nothing of what is stored."""
