-- Derived from the files: `reindex` replaces it.

CREATE TABLE IF NOT EXISTS totals (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    last_file INTEGER NOT NULL,  -- Every file up to this number has been dealt with.
    instances INTEGER NOT NULL,
    bytes INTEGER NOT NULL
);
INSERT OR IGNORE INTO totals VALUES (1, 0, 0, 0);
