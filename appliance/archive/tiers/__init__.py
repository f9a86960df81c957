"""Find an instance on whichever tier holds it, and copy, free and recall files between the tiers."""
