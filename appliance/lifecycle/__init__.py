"""Storage policy: copying, freeing, scrub, retention, compression, backup and recovery from volumes."""
