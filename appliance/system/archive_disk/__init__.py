"""Choose and mount the disk that holds the archive, and recognise an out-of-date copy of it."""
