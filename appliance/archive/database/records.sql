-- Records that do not come from the files. They share the index's transactions, and `reindex` leaves them alone.

CREATE TABLE IF NOT EXISTS jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- Never used twice: people and logs refer to it.
    kind TEXT NOT NULL,
    station TEXT NOT NULL COLLATE NOCASE,
    subject TEXT NOT NULL,  -- A UID, never a patient's name or ID.
    priority INTEGER NOT NULL DEFAULT 0,
    state TEXT NOT NULL DEFAULT 'pending',  -- `running` is not stored, so a job that a crash cut short is pending.
    attempts INTEGER NOT NULL DEFAULT 0,
    created TEXT NOT NULL,
    total INTEGER NOT NULL DEFAULT 0,
    done INTEGER NOT NULL DEFAULT 0,
    reason TEXT NOT NULL DEFAULT '',
    hours TEXT,  -- Set if a route made it: when it may run, or '' for any time.
    token TEXT,  -- The Transaction UID of a commitment that it waits for.
    due REAL NOT NULL,
    touched REAL NOT NULL,  -- When `due` was set.
    expires REAL,  -- If set, it is tried until then, whatever retry_count says.
    detail TEXT NOT NULL DEFAULT '{}'  -- JSON, by kind.
);
CREATE INDEX IF NOT EXISTS jobs_in_turn ON jobs (state, station, priority DESC, id);
CREATE INDEX IF NOT EXISTS jobs_by_subject ON jobs (subject, station);
CREATE INDEX IF NOT EXISTS jobs_by_token ON jobs (token) WHERE token IS NOT NULL;

-- What a job has still to do. By UID, since an instance's file can be replaced meanwhile.
CREATE TABLE IF NOT EXISTS job_items (
    job INTEGER NOT NULL,
    uid TEXT NOT NULL,
    position INTEGER NOT NULL,  -- For a send, the number of the file that it had when it was queued.
    sent INTEGER NOT NULL DEFAULT 0,  -- The station has it, but has not committed to it.
    failure TEXT,  -- Why it failed for good.
    PRIMARY KEY (job, uid)
) WITHOUT ROWID;

-- One row for each scheduled procedure step.
CREATE TABLE IF NOT EXISTS worklist (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    source TEXT NOT NULL COLLATE NOCASE,  -- The station that it was polled from, or ''.
    identity TEXT NOT NULL,
    progress TEXT NOT NULL DEFAULT '',  -- What a performed procedure step has said of it.
    last_day TEXT NOT NULL,  -- The later of its start and the day that it was last given to us.
    attributes TEXT NOT NULL,
    UNIQUE (source, identity)
);

CREATE TABLE IF NOT EXISTS performed_steps (
    uid TEXT PRIMARY KEY,
    station TEXT NOT NULL,
    changed TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS performed_steps_by_change ON performed_steps (changed);
