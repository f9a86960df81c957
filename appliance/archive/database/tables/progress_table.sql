-- What stations have reported of each study's progress, such as its Study Status ID. It is in no file.
CREATE TABLE study_progress (
    study TEXT PRIMARY KEY,
    attributes TEXT NOT NULL,
    awaited_until REAL  -- For a study that had no instance yet: the row goes if none has come by then.
) WITHOUT ROWID;
CREATE INDEX study_progress_by_wait ON study_progress (awaited_until) WHERE awaited_until IS NOT NULL;
