-- The bin. Its files stand in `earlier_versions`.
CREATE TABLE IF NOT EXISTS binned (
    file INTEGER PRIMARY KEY,
    correction INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS binned_by_correction ON binned (correction);
