"""Send stored instances by C-STORE, for a retrieve or a job. Knows no queue."""
