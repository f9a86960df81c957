"""The SQLite index: its schema, migrations, file records and integrity check."""
