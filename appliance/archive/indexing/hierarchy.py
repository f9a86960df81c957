"""File an instance under its patient, study and series. Identities that contradict each other are kept apart."""

import logging
import sqlite3
from collections.abc import Collection, Sequence
from dataclasses import astuple, dataclass
from functools import partial

from appliance.archive.attributes import terms
from appliance.archive.attributes.keys import Keys, Level, indexed_keys
from appliance.archive.correction_records import correction_table
from appliance.archive.database import copies, identities, index
from appliance.archive.database.identities import agree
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


def add(db: sqlite3.Connection, number: int, entry: Entry, settings: Settings) -> Entry:
    """Index a file with its edits applied, and return the entry as it was indexed.

    An instance with the same UID becomes an earlier version, unless it had the same content.
    """
    meta = entry.meta
    if (scanned := correction_table.corrected(db, entry.scanned, settings.patient_identity)) is not entry.scanned:
        entry = Entry.of(meta, entry.offset, scanned, indexed_keys(settings.extra_query_keys))
    if old := index.current_file(db, meta.sop_instance_uid):
        remove(db, old)
        if old.holds(meta):
            copies.hand_over(db, old.number, number)
        else:
            add_earlier(db, old)
    study_uid = text_of(entry.levels[Level.STUDY], "StudyInstanceUID")
    series_uid = text_of(entry.levels[Level.SERIES], "SeriesInstanceUID")
    patient = _patient(db, entry.levels[Level.PATIENT], study_uid, settings.patient_identity)
    study, changed = _child(db, "studies", patient, study_uid, entry.levels[Level.STUDY])
    if changed:
        db.executemany(
            "INSERT OR IGNORE INTO study_terms (keyword, term, study) VALUES (?, ?, ?)", terms.rows(changed, study)
        )
    series, _ = _child(db, "series", study, series_uid, entry.levels[Level.SERIES])
    file = (number, meta.sop_instance_uid, meta.sop_class_uid, meta.syntax, entry.offset, meta.length, meta.sha256)
    db.execute(
        f"INSERT INTO instances ({index.FILE_COLUMNS}, parent, source, received, attributes) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*file, series, meta.source_ae_title, meta.received, index.dump(entry.levels[Level.IMAGE])),
    )
    db.execute(
        "UPDATE totals SET last_file = max(last_file, ?), instances = instances + 1, bytes = bytes + ?",
        (number, meta.length),
    )
    return entry


def _patient(db: sqlite3.Connection, sent: Attributes, study_uid: str, rule: Collection[str]) -> int:
    """Find or add the row of the patient with this ID whom nothing sent contradicts.

    Without an ID, only the study can link two objects.
    """
    patient_id = text_of(sent, "PatientID")
    of_this_study = db.execute(
        "SELECT p.id, p.attributes FROM studies s CROSS JOIN patients p ON p.id = s.parent "
        "WHERE s.uid = ? AND p.patient_id = ? ORDER BY p.id",
        (study_uid, patient_id),
    ).fetchall()
    if len(of_this_study) == 1 and of_this_study[0][1] == index.dump(sent):  # As for all but a study's first image.
        return int(of_this_study[0][0])
    identify = partial(identities.of, rule=rule)
    identity, candidates = identify(sent), of_this_study
    if patient_id and not any(agree(identity, identify(index.load(stored))) for _, stored in of_this_study):
        candidates = db.execute("SELECT id, attributes FROM patients WHERE patient_id = ?", (patient_id,)).fetchall()
    fitting = [(row, stored) for row, text in candidates if agree(identity, identify(stored := index.load(text)))]
    if len(fitting) > 1:  # Too little was sent to choose between two people, so choose neither.
        fitting = [(row, stored) for row, stored in fitting if identify(stored) == identity]
    if fitting:
        _complete(db, "patients", *fitting[0], sent)
        return int(fitting[0][0])
    if candidates:
        log.warning("study %s: its patient differs from another with the same ID, and is kept apart", study_uid)
    cursor = db.execute("INSERT INTO patients (patient_id, attributes) VALUES (?, ?)", (patient_id, index.dump(sent)))
    return cursor.lastrowid or 0


def _child(db: sqlite3.Connection, table: str, parent: int, uid: str, sent: Attributes) -> tuple[int, Attributes]:
    """Find or add a study or series. Returns its row, and the attributes that are new to it."""
    rows = db.execute(f"SELECT id, parent, attributes FROM {table} WHERE uid = ?", (uid,)).fetchall()
    for row, row_parent, stored in rows:
        if row_parent == parent:
            return row, _complete(db, table, row, index.load(stored), sent)
    if rows and uid:
        log.warning("%s is already among the %s of another parent, and is kept apart", uid, table)
    cursor = db.execute(
        f"INSERT INTO {table} (parent, uid, attributes) VALUES (?, ?, ?)", (parent, uid, index.dump(sent))
    )
    return cursor.lastrowid or 0, sent


def _complete(db: sqlite3.Connection, table: str, row: int, stored: Attributes, sent: Attributes) -> Attributes:
    """Add the attributes that a row lacks, and return them.

    The first value sent stands; later instances only fill gaps.
    """
    added = {key: value for key, value in sent.items() if key not in stored}
    if added:
        db.execute(f"UPDATE {table} SET attributes = ? WHERE id = ?", (index.dump(stored | added), row))
    return added


def add_earlier(db: sqlite3.Connection, file: StoredFile) -> None:
    db.execute(f"INSERT INTO earlier_versions ({index.FILE_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)", astuple(file))


def add_to_bin(db: sqlite3.Connection, file: StoredFile, correction: int) -> None:
    add_earlier(db, file)
    db.execute("INSERT INTO binned (file, correction) VALUES (?, ?)", (file.number, correction))


def remove_all(db: sqlite3.Connection, files: Sequence[StoredFile]) -> None:
    """Remove files from the index. Patients that remain lose the values that only the removed studies had."""
    above = "SELECT s.parent FROM instances i JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent"
    patients = {row for file in files for (row,) in db.execute(f"{above} WHERE i.id = ?", (file.number,))}
    for file in files:
        remove(db, file)
    for row in patients:
        told: Attributes = {}
        for (text,) in db.execute("SELECT attributes FROM studies WHERE parent = ? ORDER BY id DESC", (row,)):
            told |= index.load(text)
        for (text,) in db.execute("SELECT attributes FROM patients WHERE id = ?", (row,)).fetchall():
            kept = {key: told[key] for key in index.load(text) if key in told}
            db.execute("UPDATE patients SET attributes = ? WHERE id = ?", (index.dump(kept), row))


def remove(db: sqlite3.Connection, old: StoredFile) -> None:
    """Remove a file from the index, with the series, study and patient that it leaves empty."""
    if db.execute("DELETE FROM earlier_versions WHERE id = ?", (old.number,)).rowcount:
        db.execute("DELETE FROM binned WHERE file = ?", (old.number,))
        return
    db.execute("UPDATE totals SET instances = instances - 1, bytes = bytes - ?", (old.length,))
    (row,) = db.execute("SELECT parent FROM instances WHERE id = ?", (old.number,)).fetchone()
    db.execute("DELETE FROM instances WHERE id = ?", (old.number,))
    for table, children in (("series", "instances"), ("studies", "series"), ("patients", "studies")):
        if db.execute(f"SELECT 1 FROM {children} WHERE parent = ?", (row,)).fetchone():
            return
        above = "NULL" if table == "patients" else "parent"
        parent, stored = db.execute(f"SELECT {above}, attributes FROM {table} WHERE id = ?", (row,)).fetchone()
        if table == "studies":
            stale = terms.rows(index.load(stored), row)
            db.executemany("DELETE FROM study_terms WHERE (keyword, term, study) = (?, ?, ?)", stale)
        db.execute(f"DELETE FROM {table} WHERE id = ?", (row,))
        row = parent
