"""Make, undo and apply edits and deletions. The stored files are never changed."""
