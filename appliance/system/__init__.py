"""The machine under the archive: disks, network, health and updates. Knows no DICOM."""
