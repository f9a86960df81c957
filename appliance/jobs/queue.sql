-- Not derived from the files: `reindex` leaves it alone.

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
