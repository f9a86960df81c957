"""Block devices: listing, mirroring, mounting and erasing them."""
