"""The SQLite index: its tables, migrations and integrity check."""
