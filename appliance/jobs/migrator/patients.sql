-- Whose each study is, for a migration whose source lacks Study Root and has to be told the patient.

CREATE TABLE migration_patients (
    job INTEGER NOT NULL,
    uid TEXT NOT NULL,
    patient_id TEXT NOT NULL,
    PRIMARY KEY (job, uid, patient_id)
) WITHOUT ROWID;
