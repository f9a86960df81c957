"""The durable queue of outgoing work, and the runner that starts its jobs."""
