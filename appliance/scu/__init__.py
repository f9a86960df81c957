"""Call out to other systems: send stored instances, query and ask for moves. Nothing here depends on the job queue."""
