-- A volume is known by the id in its label; '' stands for the data disk.
-- The stub files hold enough of this to find every freed file again, and the volumes hold the rest.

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

CREATE VIEW IF NOT EXISTS sound_copies AS
SELECT * FROM copies c WHERE NOT EXISTS (SELECT 1 FROM damage d WHERE d.file = c.file AND d.volume = c.volume);
