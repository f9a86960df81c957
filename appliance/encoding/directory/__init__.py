"""Read and write a DICOMDIR."""
