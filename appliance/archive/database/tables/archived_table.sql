-- The copies that were in a bucket's archive class when they were last tried. They are offline, and not damaged.
CREATE TABLE archived_copies (
    volume TEXT NOT NULL,
    path TEXT NOT NULL,
    PRIMARY KEY (volume, path)
) WITHOUT ROWID;
