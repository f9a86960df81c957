"""The associations that `serve` has accepted, each on its own thread."""
