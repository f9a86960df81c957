"""Long-term storage: volumes, and the copying, freeing, recalling and checking of files on them."""
