"""The owners of the archive's own tables. Each module has their statements, and its `.sql` file their schema.

The caller holds a transaction for what writes. docs/storage.md names the owner of every table.
"""
