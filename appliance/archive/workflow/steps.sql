-- Not derived from the files: `reindex` leaves it alone.

CREATE TABLE IF NOT EXISTS performed_steps (
    uid TEXT PRIMARY KEY,
    station TEXT NOT NULL,
    changed TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS performed_steps_by_change ON performed_steps (changed);
