"""The durable queue of what we initiate, and one module for each kind of job."""
