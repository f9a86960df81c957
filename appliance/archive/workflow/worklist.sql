-- Not derived from the files: `reindex` leaves it alone.

-- One row for each scheduled procedure step.
CREATE TABLE IF NOT EXISTS worklist (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    source TEXT NOT NULL COLLATE NOCASE,  -- The station that it was polled from, or ''.
    identity TEXT NOT NULL,
    progress TEXT NOT NULL DEFAULT '',  -- What a performed procedure step has said of it.
    last_day TEXT NOT NULL,  -- The later of its start and the day that it was last given to us.
    attributes TEXT NOT NULL,
    UNIQUE (source, identity)
);
