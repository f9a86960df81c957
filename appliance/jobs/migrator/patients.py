"""Whose each study is, at a source that lacks Study Root and has to be told. The caller holds a transaction."""

import sqlite3

from appliance.archive.database.index_rows import has_table
from appliance.jobs.migrator.slices import Found


def add(db: sqlite3.Connection, job: int, study: Found) -> None:
    sql = "INSERT OR IGNORE INTO migration_patients (job, uid, patient_id) VALUES (?, ?, ?)"
    db.execute(sql, (job, study.uid, study.patient_id))


def of_study(db: sqlite3.Connection, job: int, uid: str) -> list[str]:
    sql = "SELECT patient_id FROM migration_patients WHERE job = ? AND uid = ?"
    return [patient_id for (patient_id,) in db.execute(sql, (job, uid))]


def most_listed(db: sqlite3.Connection, job: int) -> int:
    """Return the number of patients, or the most studies that one has if that is greater. 0 if there is none."""
    if not has_table(db, "migration_patients"):  # Its migration waits while the disk is full.
        return 0
    each = "SELECT count(*) AS studies FROM migration_patients WHERE job = ? GROUP BY patient_id"
    return int(db.execute(f"SELECT max(count(*), max(studies)) FROM ({each})", (job,)).fetchone()[0] or 0)


def forget(db: sqlite3.Connection, job: int) -> None:
    db.execute("DELETE FROM migration_patients WHERE job = ?", (job,))
