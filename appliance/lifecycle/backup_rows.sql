-- The first backup that was made from this index. It and all later ones hold no row that the index has not had.
CREATE TABLE IF NOT EXISTS first_backup (
    name TEXT PRIMARY KEY  -- '' if it was made before this table was.
) WITHOUT ROWID;

-- The jobs, worklist entries and steps that were restored, so that none comes back after it was done or removed.
CREATE TABLE IF NOT EXISTS restored_rows (
    digest TEXT PRIMARY KEY
) WITHOUT ROWID;
