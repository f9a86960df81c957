CREATE TABLE IF NOT EXISTS damage (
    file INTEGER NOT NULL,
    volume TEXT NOT NULL,
    fault TEXT NOT NULL,
    PRIMARY KEY (file, volume)
) WITHOUT ROWID;
