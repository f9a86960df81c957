"""Read and write long-term volumes: folders and S3 buckets."""
