-- What a job has still to do. By UID, since an instance's file can be replaced meanwhile.
CREATE TABLE IF NOT EXISTS job_items (
    job INTEGER NOT NULL,
    uid TEXT NOT NULL,
    position INTEGER NOT NULL,  -- For a send, the number of the file that it had when it was queued.
    sent INTEGER NOT NULL DEFAULT 0,  -- The station has it, but has not committed to it.
    failure TEXT,  -- Why it failed for good.
    PRIMARY KEY (job, uid)
) WITHOUT ROWID;
