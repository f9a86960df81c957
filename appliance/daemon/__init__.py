"""The long-running processes, `serve` and `system`, and the trial of a newly installed update."""
