-- Derived from the files: `reindex` replaces it. `attributes` is JSON: see encoding/dataset/attributes.py.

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
