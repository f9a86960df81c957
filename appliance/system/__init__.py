"""The machine under the archive: disks, updates, accounts and the network. Knows no DICOM."""
