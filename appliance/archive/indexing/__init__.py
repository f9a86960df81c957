"""Enter files in the index under patient, study and series, and rebuild the index from the files."""
