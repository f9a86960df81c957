"""Send stored instances by C-STORE, for a retrieve or a job. Nothing here depends on the job queue."""
