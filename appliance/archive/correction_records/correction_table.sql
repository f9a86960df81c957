-- What the journal of corrections says. It is derived, and `reindex` replaces it.

CREATE TABLE IF NOT EXISTS corrections (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    action TEXT NOT NULL,
    moment TEXT NOT NULL,
    deleted_in TEXT,  -- A deletion's study.
    fate TEXT NOT NULL DEFAULT '',  -- `undo` or `purge`, once a later one has done that to it.
    record BLOB NOT NULL  -- As in its file, so that either can mend the other.
);
CREATE INDEX IF NOT EXISTS corrections_by_study ON corrections (deleted_in);
CREATE INDEX IF NOT EXISTS corrections_in_bin ON corrections (moment) WHERE action = 'delete' AND fate = '';

-- The edits that hold.
CREATE TABLE IF NOT EXISTS edits (
    study TEXT NOT NULL,
    correction INTEGER NOT NULL,
    position INTEGER NOT NULL,
    step TEXT NOT NULL,  -- JSON: see correction_table.py.
    PRIMARY KEY (study, correction, position)
) WITHOUT ROWID;

-- These stay after the files have gone, so that a volume from the shelf does not bring them back.
CREATE TABLE IF NOT EXISTS deletions (
    uid TEXT NOT NULL,
    received TEXT NOT NULL,
    correction INTEGER NOT NULL,
    PRIMARY KEY (uid, received, correction)
) WITHOUT ROWID;
