"""Work out the attribute values that merge two patients, or move a study to another patient."""

import sqlite3

from appliance.archive.correction_records.scope import IDENTITY_KEYS
from appliance.archive.corrections.values import PATIENT_KEYS
from appliance.archive.database import identities
from appliance.archive.database.identities import Patient
from appliance.archive.database.tables import study_table
from appliance.encoding.dataset.attributes import text_of
from appliance.errors import PrivateError, PrivateNotFoundError


def study_row(db: sqlite3.Connection, study_uid: str, patient: str | None = None) -> int:
    """Return the index row of a study. `patient` chooses, if the UID came with several identities."""
    rows = {study.parent: study.id for study in study_table.with_uid(db, study_uid) if study.uid}
    if not rows:
        raise PrivateNotFoundError(f"there is no study {study_uid}; `study list` shows them")
    return rows[identities.choose(db, rows, patient)]


def for_merge(into: Patient) -> dict[str, str]:
    """Return the values that merge a patient into this one.

    It is the same person, so what only the other record knows stays.
    """
    values = {key: text for key in IDENTITY_KEYS if (text := text_of(_with_id(into).attributes, key))}
    return values | {"IssuerOfPatientID": text_of(into.attributes, "IssuerOfPatientID")}


def for_move(to: Patient) -> dict[str, str]:
    """Return the values that move a study to this patient. It is another person, so nothing of the first stays."""
    return {key: text_of(_with_id(to).attributes, key) for key in sorted(PATIENT_KEYS)}


def _with_id(patient: Patient) -> Patient:
    if not text_of(patient.attributes, "PatientID"):
        raise PrivateError("only an ID can link two studies; give that patient one with `patient edit`")
    return patient
