"""The stored instances, their index, and all that reads or changes them. Opens no socket."""
