"""The one way in for instances, and the handling of duplicates."""
