"""The front panel: status pages on its display, and a menu that runs a few commands."""
