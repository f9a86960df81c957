"""Attach the disks and NFS exports that carry long-term volumes."""
