-- Derived from the files: `reindex` replaces it. `attributes` is JSON: see encoding/dataset/attributes.py.

CREATE TABLE IF NOT EXISTS series (
    id INTEGER PRIMARY KEY,
    parent INTEGER NOT NULL,
    uid TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS series_by_uid ON series (uid);
CREATE INDEX IF NOT EXISTS series_by_parent ON series (parent);
