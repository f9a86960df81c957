"""Work out and describe what a command will change, or has changed."""
