-- Derived from the files: `reindex` replaces it. `attributes` is JSON: see encoding/dataset/attributes.py.

CREATE TABLE IF NOT EXISTS patients (
    id INTEGER PRIMARY KEY,
    patient_id TEXT NOT NULL,
    attributes TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS patients_by_patient_id ON patients (patient_id);
