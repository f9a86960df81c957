"""Files, the index, matching and recovery. Opens no socket."""
