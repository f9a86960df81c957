-- Everything here is derived from the files, and `reindex` replaces it. Records that are not, such as jobs,
-- are in records.sql. Each `attributes` is JSON: see encoding/dataset/attributes.py.

CREATE TABLE IF NOT EXISTS totals (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    last_file INTEGER NOT NULL,  -- Every file up to this number has been dealt with.
    instances INTEGER NOT NULL,
    bytes INTEGER NOT NULL
);
INSERT OR IGNORE INTO totals VALUES (1, 0, 0, 0);

CREATE TABLE IF NOT EXISTS patients (
    id INTEGER PRIMARY KEY,
    patient_id TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS patients_by_patient_id ON patients (patient_id);

-- A UID that comes with two identities gets two rows, so neither study nor series UIDs are unique.
CREATE TABLE IF NOT EXISTS studies (
    id INTEGER PRIMARY KEY,
    parent INTEGER NOT NULL,
    uid TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS studies_by_uid ON studies (uid);
CREATE INDEX IF NOT EXISTS studies_by_parent ON studies (parent);

-- Normal forms of the keys that queries select by. They narrow a search; matching decides.
CREATE TABLE IF NOT EXISTS study_terms (
    keyword TEXT NOT NULL,
    term TEXT NOT NULL,
    study INTEGER NOT NULL,
    PRIMARY KEY (keyword, term, study)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS series (
    id INTEGER PRIMARY KEY,
    parent INTEGER NOT NULL,
    uid TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS series_by_uid ON series (uid);
CREATE INDEX IF NOT EXISTS series_by_parent ON series (parent);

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
