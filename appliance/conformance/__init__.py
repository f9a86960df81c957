"""Generate the DICOM conformance statement, from its text and the tables that the service itself works by."""
