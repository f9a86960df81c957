-- What the policy goes by. It follows the instances a few seconds behind, so that ingest does nothing for it.
CREATE TABLE IF NOT EXISTS stock (
    study TEXT PRIMARY KEY,
    arrived REAL NOT NULL,
    used REAL NOT NULL,
    online INTEGER NOT NULL DEFAULT 1,  -- Some of it may be.
    to_copy INTEGER NOT NULL DEFAULT 1,  -- 2 if a copy is damaged.
    obstacle TEXT  -- Why copies are lacking. It is tried again when the volumes change.
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS stock_to_copy ON stock (to_copy, obstacle, arrived) WHERE to_copy;
CREATE INDEX IF NOT EXISTS stock_by_use ON stock (used) WHERE online;
