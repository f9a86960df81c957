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
