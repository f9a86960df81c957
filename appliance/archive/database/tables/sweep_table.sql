-- The minutes of arrival whose folders are to be searched for erased files. `marks` says how far each volume is.
CREATE TABLE IF NOT EXISTS sweeps (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    minute TEXT NOT NULL UNIQUE
);
