-- Records that do not come from the files. They share the index's transactions, and `reindex` leaves them alone.

CREATE TABLE IF NOT EXISTS jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- Never used twice: people and logs refer to it.
    kind TEXT NOT NULL,
    station TEXT NOT NULL COLLATE NOCASE,
    subject TEXT NOT NULL,  -- A UID, never a patient's name or ID.
    priority INTEGER NOT NULL,
    state TEXT NOT NULL,  -- `running` is not stored, so a job that a crash cut short is simply pending.
    attempts INTEGER NOT NULL,
    due REAL NOT NULL,
    created TEXT NOT NULL,
    total INTEGER NOT NULL,
    done INTEGER NOT NULL,
    reason TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS jobs_in_turn ON jobs (state, station, priority DESC, id);

-- What a job has still to do. By UID, since an instance's file can be replaced meanwhile.
CREATE TABLE IF NOT EXISTS job_items (
    job INTEGER NOT NULL,
    uid TEXT NOT NULL,
    position INTEGER NOT NULL,
    failure TEXT,  -- Why it failed for good; NULL while it waits.
    PRIMARY KEY (job, uid)
) WITHOUT ROWID;
