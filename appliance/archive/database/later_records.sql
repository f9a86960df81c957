-- Rows from a later version's backup, of tables that this index lacks.

CREATE TABLE IF NOT EXISTS held_rows (
    name TEXT NOT NULL,  -- The table that it belongs in.
    row TEXT NOT NULL,  -- JSON.
    PRIMARY KEY (name, row)
) WITHOUT ROWID;
