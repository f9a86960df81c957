-- What compression rules have tried, so that they do not try it again. `reindex` keeps the files' numbers.

CREATE TABLE IF NOT EXISTS compression_tries (
    file INTEGER NOT NULL,
    method TEXT NOT NULL,  -- With its quality or ratio.
    reason TEXT,  -- Why the file was left alone; NULL if it has got its lossy copy.
    PRIMARY KEY (file, method)
) WITHOUT ROWID;
