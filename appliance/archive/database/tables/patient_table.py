"""The patients. Several can have one Patient ID: `identities` says which are the same person."""

import json
import sqlite3
from collections.abc import Collection, Iterable

from appliance.archive.database import index
from appliance.archive.database.tables.instance_table import STUDY_JOIN
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.attributes import Attributes

Patients = dict[int, Attributes]  # By row, in the order in which they were added.


def add(db: sqlite3.Connection, patient_id: str, attributes: Attributes) -> int:
    sql = "INSERT INTO patients (patient_id, attributes) VALUES (?, ?)"
    return db.execute(sql, (patient_id, index.dump(attributes))).lastrowid or 0


def set_attributes(db: sqlite3.Connection, row: int, attributes: Attributes) -> None:
    db.execute("UPDATE patients SET attributes = ? WHERE id = ?", (index.dump(attributes), row))


def remove_if_empty(db: sqlite3.Connection, row: int) -> None:
    if not db.execute("SELECT 1 FROM studies WHERE parent = ?", (row,)).fetchone():
        db.execute("DELETE FROM patients WHERE id = ?", (row,))


def get(db: sqlite3.Connection, row: int) -> tuple[str, Attributes]:
    """Return a patient's ID and attributes."""
    patient_id, text = db.execute("SELECT patient_id, attributes FROM patients WHERE id = ?", (row,)).fetchone()
    return patient_id, index.load(text)


def in_rows(db: sqlite3.Connection, rows: Collection[int]) -> Patients:
    return _select(db, "id IN (SELECT value FROM json_each(?))", json.dumps(list(rows)))


def with_id(db: sqlite3.Connection, patient_id: str) -> Patients:
    return _select(db, "patient_id = ?", patient_id)


def of_study(db: sqlite3.Connection, study_uid: str) -> Patients:
    return _select(db, "id IN (SELECT parent FROM studies WHERE uid = ? AND uid != '')", study_uid)


def of_study_with_id(db: sqlite3.Connection, study_uid: str, patient_id: str) -> Patients:
    rows = db.execute(
        "SELECT p.id, p.attributes FROM studies s CROSS JOIN patients p ON p.id = s.parent "
        "WHERE s.uid = ? AND p.patient_id = ? ORDER BY p.id",
        (study_uid, patient_id),
    )
    return {row: index.load(text) for row, text in rows}


def rows_of_files(db: sqlite3.Connection, files: Iterable[StoredFile]) -> set[int]:
    """Return the rows of the patients of those files that are current."""
    sql = f"SELECT s.parent FROM {STUDY_JOIN} WHERE i.id = ?"
    return {row for file in files for (row,) in db.execute(sql, (file.number,))}


def studies_of_shared_ids(db: sqlite3.Connection) -> list[list[str]]:
    """For each Patient ID that one issuer has given to several people, return the UIDs of all their studies."""
    rows = db.execute(
        """SELECT json_group_array(DISTINCT s.uid) FROM patients p JOIN studies s ON s.parent = p.id
        WHERE p.patient_id != '' AND p.patient_id IN (SELECT patient_id FROM patients GROUP BY 1 HAVING count(*) > 1)
        GROUP BY p.patient_id, json_extract(p.attributes, '$.IssuerOfPatientID') HAVING count(DISTINCT p.id) > 1"""
    )
    return [json.loads(uids) for (uids,) in rows]


def _select(db: sqlite3.Connection, where: str, value: str) -> Patients:
    rows = db.execute(f"SELECT id, attributes FROM patients WHERE {where} ORDER BY id", (value,))
    return {row: index.load(text) for row, text in rows}
