-- The data migrator's records. Each listing of a source is a new job, and only the newest job's rows count.

CREATE TABLE IF NOT EXISTS migrations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job INTEGER NOT NULL,  -- The queue forgets it some time after it has ended.
    source TEXT NOT NULL COLLATE NOCASE,
    destination TEXT NOT NULL COLLATE NOCASE,  -- '' is ourselves.
    first_day TEXT,
    last_day TEXT,
    parallel INTEGER NOT NULL,
    hours TEXT NOT NULL,
    started TEXT NOT NULL,
    ended TEXT,
    paused INTEGER NOT NULL DEFAULT 0,
    largest INTEGER NOT NULL DEFAULT 0,  -- The most studies in one answer.
    largest_cut INTEGER NOT NULL DEFAULT 0,  -- The same, of answers that did not end with Success.
    worked_s REAL NOT NULL DEFAULT 0  -- On studies, without the listing and the waits.
);

-- The queries still to be asked, and those that could not be shown whole.
CREATE TABLE IF NOT EXISTS migration_slices (
    job INTEGER NOT NULL,
    slice TEXT NOT NULL,  -- JSON.
    doubt TEXT,
    is_certain INTEGER NOT NULL DEFAULT 0,  -- The doubt stands even if no cap is ever proven.
    PRIMARY KEY (job, slice)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS migration_studies (
    migration INTEGER NOT NULL,
    uid TEXT NOT NULL,
    job INTEGER NOT NULL,  -- The last that listed it.
    moment TEXT NOT NULL,  -- Its date and time as digits, or ''.
    expected INTEGER,  -- Instances at the source, if known.
    held INTEGER,  -- Instances at the destination, or sent to one that cannot be asked.
    state TEXT NOT NULL DEFAULT 'waiting',
    reason TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (migration, uid)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS migration_studies_in_turn ON migration_studies (job, state, moment, uid);
