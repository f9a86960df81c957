"""A partition on the online disk: its commit, its admission gate, `verify` and `reindex`."""
