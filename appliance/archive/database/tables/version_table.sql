-- Derived from the files: `reindex` replaces it.

-- Files that a later one replaced.
CREATE TABLE IF NOT EXISTS earlier_versions (
    id INTEGER PRIMARY KEY,
    uid TEXT NOT NULL,
    sop_class TEXT NOT NULL,
    syntax TEXT NOT NULL,
    data_offset INTEGER NOT NULL,
    data_length INTEGER NOT NULL,
    sha256 TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS earlier_versions_by_uid ON earlier_versions (uid);
