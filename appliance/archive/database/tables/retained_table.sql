-- The files of erased instances that a volume has refused to remove, as under Object Lock.
CREATE TABLE retained_files (
    volume TEXT NOT NULL,
    path TEXT NOT NULL,
    reason TEXT NOT NULL,
    retry_at REAL NOT NULL,
    PRIMARY KEY (volume, path)
) WITHOUT ROWID;
CREATE INDEX retained_files_by_retry ON retained_files (volume, retry_at);
