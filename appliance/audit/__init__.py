"""The appliance's own audit log, and the DICOM audit messages (PS3.15 A.5) for a site's collector."""
