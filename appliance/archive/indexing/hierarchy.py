"""File an instance under its patient, study and series. Identities that contradict each other are kept apart."""

import logging
import sqlite3
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from appliance.archive.attributes.keys import Keys, Level, indexed_keys
from appliance.archive.correction_records import applying
from appliance.archive.database import identities
from appliance.archive.database.identities import agree
from appliance.archive.database.tables import (
    bin_table,
    copy_table,
    instance_table,
    patient_table,
    series_table,
    study_table,
    totals_table,
    version_table,
)
from appliance.archive.database.tables.level_row import LevelRow
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.attributes import Attributes, text_of, without_bulk
from appliance.encoding.dataset.part10 import FileMeta
from appliance.settings.values import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """All that the index learns from one file."""

    meta: FileMeta
    offset: int
    levels: dict[Level, Attributes]
    scanned: Attributes  # With what the routes ask for.

    @classmethod
    def of(cls, meta: FileMeta, offset: int, scanned: Attributes, keys: Keys) -> "Entry":
        filled = [(key, value) for key, value in without_bulk(scanned).items() if value]
        levels = {level: {key: value for key, value in filled if key in kept} for level, kept in keys.by_level.items()}
        return cls(meta, offset, levels, scanned)


class _ChildTable(Protocol):
    """What the modules `study_table` and `series_table` have in common."""

    def add(self, db: sqlite3.Connection, parent: int, uid: str, attributes: Attributes) -> int: ...

    def set_attributes(self, db: sqlite3.Connection, row: int, attributes: Attributes) -> None: ...

    def with_uid(self, db: sqlite3.Connection, uid: str) -> list[LevelRow]: ...


def add(db: sqlite3.Connection, number: int, entry: Entry, settings: Settings) -> Entry:
    """Index a file with its edits applied, and return the entry as it was indexed.

    An instance with the same UID becomes an earlier version, unless it had the same content.
    """
    meta = entry.meta
    if (scanned := applying.corrected(db, entry.scanned, settings.patient_identity)) is not entry.scanned:
        entry = Entry.of(meta, entry.offset, scanned, indexed_keys(settings.extra_query_keys))
    if old := instance_table.current_file(db, meta.sop_instance_uid):
        remove(db, old)
        if old.holds(meta):
            copy_table.hand_over(db, old.number, number)
        else:
            version_table.add(db, old)
    study_uid = text_of(entry.levels[Level.STUDY], "StudyInstanceUID")
    series_uid = text_of(entry.levels[Level.SERIES], "SeriesInstanceUID")
    patient = _patient(db, entry.levels[Level.PATIENT], study_uid, settings.patient_identity)
    study, changed = _child(db, study_table, "studies", patient, study_uid, entry.levels[Level.STUDY])
    if changed:
        study_table.add_terms(db, study, changed)
    series, _ = _child(db, series_table, "series", study, series_uid, entry.levels[Level.SERIES])
    file = StoredFile.of(number, meta, entry.offset)
    instance_table.add(db, file, meta, series, entry.levels[Level.IMAGE])
    totals_table.add(db, file)
    return entry


def _patient(db: sqlite3.Connection, sent: Attributes, study_uid: str, rule: Collection[str]) -> int:
    """Find or add the row of the patient with this ID whom nothing sent contradicts.

    Without an ID, only the study can link two objects.
    """
    patient_id = text_of(sent, "PatientID")
    candidates = patient_table.of_study_with_id(db, study_uid, patient_id)
    if list(candidates.values()) == [sent]:  # As for all but a study's first image.
        return next(iter(candidates))
    identify = partial(identities.of, rule=rule)
    identity = identify(sent)
    if patient_id and not any(agree(identity, identify(stored)) for stored in candidates.values()):
        candidates = patient_table.with_id(db, patient_id)
    fitting = [(row, stored) for row, stored in candidates.items() if agree(identity, identify(stored))]
    if len(fitting) > 1:  # Too little was sent to choose between two people, so choose neither.
        fitting = [(row, stored) for row, stored in fitting if identify(stored) == identity]
    if fitting:
        row, stored = fitting[0]
        if added := _lacking(stored, sent):
            patient_table.set_attributes(db, row, stored | added)
        return row
    if candidates:
        log.warning("study %s: its patient differs from another with the same ID, and is kept apart", study_uid)
    return patient_table.add(db, patient_id, sent)


def _child(
    db: sqlite3.Connection, table: _ChildTable, plural: str, parent: int, uid: str, sent: Attributes
) -> tuple[int, Attributes]:
    """Find or add a study or series. Returns its row, and the attributes that are new to it."""
    rows = table.with_uid(db, uid)
    for row in rows:
        if row.parent == parent:
            if added := _lacking(stored := row.attributes, sent):
                table.set_attributes(db, row.id, stored | added)
            return row.id, added
    if rows and uid:
        log.warning("%s is already among the %s of another parent, and is kept apart", uid, plural)
    return table.add(db, parent, uid, sent), sent


def _lacking(stored: Attributes, sent: Attributes) -> Attributes:
    """Return the attributes to add to a row. The first value sent stands; later instances only fill gaps."""
    return {key: value for key, value in sent.items() if key not in stored}


def add_to_bin(db: sqlite3.Connection, file: StoredFile, correction: int) -> None:
    version_table.add(db, file)
    bin_table.add(db, file.number, correction)


def remove_all(db: sqlite3.Connection, files: Sequence[StoredFile]) -> None:
    """Remove files from the index. Patients that remain lose the values that only the removed studies had."""
    patients = patient_table.rows_of_files(db, files)
    for file in files:
        remove(db, file)
    for row, stored in patient_table.in_rows(db, patients).items():
        told: Attributes = {}
        for study in reversed(study_table.of_patient(db, row)):
            told |= study.attributes
        patient_table.set_attributes(db, row, {key: told[key] for key in stored if key in told})


def remove(db: sqlite3.Connection, old: StoredFile) -> None:
    """Remove a file from the index, with the series, study and patient that it leaves empty."""
    if version_table.remove(db, old.number):
        bin_table.remove(db, old.number)
        return
    totals_table.subtract(db, old)
    series = instance_table.remove(db, old.number)
    if (study := series_table.remove_if_empty(db, series)) and (patient := study_table.remove_if_empty(db, study)):
        patient_table.remove_if_empty(db, patient)
