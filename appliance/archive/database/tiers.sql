-- Where the copies of each file are. A volume is known by the id in its label; '' stands for the data disk.
-- The stub files hold enough of this to find every freed file again, and the volumes hold the rest.

CREATE TABLE IF NOT EXISTS volumes (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,  -- So that a volume can be asked for even if the settings have lost it.
    wait_s REAL NOT NULL DEFAULT 0.1,  -- Measured, as is the next: until a file's first byte.
    bytes_per_s REAL NOT NULL DEFAULT 50e6,
    scrub_after INTEGER NOT NULL DEFAULT 0,  -- The file that a pass has reached.
    scrubbed REAL NOT NULL,
    backed_up REAL NOT NULL DEFAULT 0,
    changes INTEGER NOT NULL DEFAULT 0  -- Since its DICOMDIR was written.
) WITHOUT ROWID;

-- Each was read back and matched before its row was written, unless its volume brought the file into the index.
CREATE TABLE IF NOT EXISTS copies (
    file INTEGER NOT NULL,
    volume TEXT NOT NULL,
    path TEXT NOT NULL,
    PRIMARY KEY (file, volume)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS copies_by_volume ON copies (volume, path);

-- Files of which the data disk has only the stub file.
CREATE TABLE IF NOT EXISTS away (
    file INTEGER PRIMARY KEY,
    unsure INTEGER NOT NULL DEFAULT 0  -- It is being freed or recalled; after a crash the disk decides.
);
CREATE INDEX IF NOT EXISTS away_unsure ON away (file) WHERE unsure;

CREATE TABLE IF NOT EXISTS damage (
    file INTEGER NOT NULL,
    volume TEXT NOT NULL,
    fault TEXT NOT NULL,
    PRIMARY KEY (file, volume)
) WITHOUT ROWID;

CREATE VIEW IF NOT EXISTS sound_copies AS
SELECT * FROM copies c WHERE NOT EXISTS (SELECT 1 FROM damage d WHERE d.file = c.file AND d.volume = c.volume);

-- What was deleted from the index, and is still to be removed from a volume or the data disk.
CREATE TABLE IF NOT EXISTS discards (
    volume TEXT NOT NULL,
    path TEXT NOT NULL,
    PRIMARY KEY (volume, path)
) WITHOUT ROWID;

-- What the policy goes by. It follows the instances a few seconds behind, so that ingest does nothing for it.
CREATE TABLE IF NOT EXISTS stock (
    study TEXT PRIMARY KEY,
    arrived REAL NOT NULL,
    used REAL NOT NULL,
    online INTEGER NOT NULL DEFAULT 1,  -- Some of it may be.
    to_copy INTEGER NOT NULL DEFAULT 1,  -- 2 if a copy is damaged.
    obstacle TEXT  -- Why copies are lacking. It is tried again when the volumes change.
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS stock_to_copy ON stock (to_copy, obstacle, arrived) WHERE to_copy;
CREATE INDEX IF NOT EXISTS stock_by_use ON stock (used) WHERE online;

CREATE TABLE IF NOT EXISTS marks (
    name TEXT PRIMARY KEY,
    value NOT NULL
) WITHOUT ROWID;

-- For whom a study is pinned: one instance of each patient's part. See tiers/pins.py.
CREATE TABLE IF NOT EXISTS pin_holders (
    study TEXT NOT NULL,
    instance TEXT NOT NULL,
    PRIMARY KEY (study, instance)
) WITHOUT ROWID;

-- The arrivals that retention has erased, so that no volume or migration brings them back. See tiers/erased.py.
CREATE TABLE IF NOT EXISTS erased (
    uid TEXT NOT NULL,
    received TEXT NOT NULL,
    study TEXT NOT NULL,
    is_listed INTEGER NOT NULL,  -- It is in one of the lists.
    PRIMARY KEY (uid, received)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS erased_by_study ON erased (study);
CREATE INDEX IF NOT EXISTS erased_to_list ON erased (is_listed) WHERE NOT is_listed;

-- Which places have each list of those arrivals.
CREATE TABLE IF NOT EXISTS erased_lists (
    volume TEXT NOT NULL,
    name TEXT NOT NULL,
    PRIMARY KEY (volume, name)
) WITHOUT ROWID;

-- The minutes of arrival whose folders are to be searched for erased files. `marks` says how far each volume is.
CREATE TABLE IF NOT EXISTS sweeps (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    minute TEXT NOT NULL UNIQUE
);

-- The first backup that was made from this index. It and all later ones hold no row that the index has not had.
CREATE TABLE IF NOT EXISTS first_backup (
    name TEXT PRIMARY KEY  -- '' if it was made before this table was.
) WITHOUT ROWID;

-- The jobs, worklist entries and steps that were restored, so that none comes back after it was done or removed.
CREATE TABLE IF NOT EXISTS restored_rows (
    digest TEXT PRIMARY KEY
) WITHOUT ROWID;
