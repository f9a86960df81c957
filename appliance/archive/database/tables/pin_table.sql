-- For whom a study is pinned: one instance of each patient's part.
CREATE TABLE IF NOT EXISTS pin_holders (
    study TEXT NOT NULL,
    instance TEXT NOT NULL,
    PRIMARY KEY (study, instance)
) WITHOUT ROWID;
