-- What was deleted from the index, and is still to be removed from a volume or the data disk.
CREATE TABLE IF NOT EXISTS discards (
    volume TEXT NOT NULL,
    path TEXT NOT NULL,
    PRIMARY KEY (volume, path)
) WITHOUT ROWID;
