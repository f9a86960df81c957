-- Derived from the files: `reindex` replaces it. `attributes` is JSON: see encoding/dataset/attributes.py.

CREATE TABLE IF NOT EXISTS instances (
    id INTEGER PRIMARY KEY,  -- The file's number.
    uid TEXT NOT NULL UNIQUE,
    sop_class TEXT NOT NULL,
    syntax TEXT NOT NULL,
    data_offset INTEGER NOT NULL,
    data_length INTEGER NOT NULL,
    sha256 TEXT NOT NULL,
    parent INTEGER NOT NULL,
    source TEXT NOT NULL,
    received TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS instances_by_parent ON instances (parent);
