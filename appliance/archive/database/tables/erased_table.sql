-- The arrivals that retention has erased, so that no volume or migration brings them back. See tiers/erased.py.
CREATE TABLE IF NOT EXISTS erased (
    uid TEXT NOT NULL,
    received TEXT NOT NULL,
    study TEXT NOT NULL,
    is_listed INTEGER NOT NULL,  -- It is in one of the lists.
    PRIMARY KEY (uid, received)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS erased_by_study ON erased (study);
CREATE INDEX IF NOT EXISTS erased_to_list ON erased (is_listed) WHERE NOT is_listed;

-- Which places have each list of those arrivals.
CREATE TABLE IF NOT EXISTS erased_lists (
    volume TEXT NOT NULL,
    name TEXT NOT NULL,
    PRIMARY KEY (volume, name)
) WITHOUT ROWID;
