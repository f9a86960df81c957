"""File an instance under its patient, study and series. Identities that contradict each other are kept apart."""

import json
import logging
import sqlite3
from collections.abc import Iterator
from dataclasses import astuple, dataclass

from appliance.archive import copies, index, normal, terms
from appliance.archive.files import StoredFile
from appliance.archive.keys import Keys, Level
from appliance.encoding.attributes import Attributes, text_of, without_bulk
from appliance.encoding.part10 import FileMeta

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


@dataclass(frozen=True)
class Conflict:
    kind: str
    study_uids: list[str]


def add(db: sqlite3.Connection, number: int, entry: Entry) -> None:
    """Index a file. An instance with the same UID becomes an earlier version, unless it had the same content."""
    meta = entry.meta
    if old := index.current_file(db, meta.sop_instance_uid):
        remove(db, old)
        if old.holds(meta):
            copies.hand_over(db, old.number, number)
        else:
            add_earlier(db, old)
    study_uid = text_of(entry.levels[Level.STUDY], "StudyInstanceUID")
    series_uid = text_of(entry.levels[Level.SERIES], "SeriesInstanceUID")
    patient = _patient(db, entry.levels[Level.PATIENT], study_uid)
    study, changed = _child(db, "studies", patient, study_uid, entry.levels[Level.STUDY])
    if changed:
        db.executemany("INSERT OR IGNORE INTO study_terms VALUES (?, ?, ?)", terms.rows(changed, study))
    series, _ = _child(db, "series", study, series_uid, entry.levels[Level.SERIES])
    file = (number, meta.sop_instance_uid, meta.sop_class_uid, meta.syntax, entry.offset, meta.length, meta.sha256)
    db.execute(
        "INSERT INTO instances VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*file, series, meta.source_ae_title, meta.received, index.dump(entry.levels[Level.IMAGE])),
    )
    db.execute("UPDATE totals SET last_file = ?, instances = instances + 1, bytes = bytes + ?", (number, meta.length))


def conflicts(db: sqlite3.Connection) -> Iterator[Conflict]:
    """They are read off the hierarchy, so they need no record of their own and survive a reindex."""
    searches = {
        "one Patient ID on several people": """
            SELECT json_group_array(DISTINCT s.uid) FROM patients p JOIN studies s ON s.parent = p.id
            WHERE p.patient_id != ''
            AND p.patient_id IN (SELECT patient_id FROM patients GROUP BY 1 HAVING count(*) > 1)
            GROUP BY p.patient_id, json_extract(p.attributes, '$.IssuerOfPatientID') HAVING count(DISTINCT p.id) > 1""",
        "one study under several patients": """
            SELECT json_array(uid) FROM studies WHERE uid != '' GROUP BY uid HAVING count(*) > 1""",
        "one series in several studies": """
            SELECT DISTINCT json_group_array(DISTINCT s.uid) FROM series e JOIN studies s ON s.id = e.parent
            WHERE e.uid IN (SELECT uid FROM series WHERE uid != '' GROUP BY 1 HAVING count(*) > 1)
            GROUP BY e.uid HAVING count(DISTINCT s.uid) > 1""",
    }
    for kind, sql in searches.items():
        for (uids,) in db.execute(sql).fetchall():
            yield Conflict(kind, sorted(json.loads(uids)))


def _patient(db: sqlite3.Connection, sent: Attributes, study_uid: str) -> int:
    """The patient with this ID whom nothing sent contradicts. Without an ID, only the study can link two objects."""
    patient_id = text_of(sent, "PatientID")
    of_this_study = db.execute(
        "SELECT p.id, p.attributes FROM studies s CROSS JOIN patients p ON p.id = s.parent "
        "WHERE s.uid = ? AND p.patient_id = ? ORDER BY p.id",
        (study_uid, patient_id),
    ).fetchall()
    if len(of_this_study) == 1 and of_this_study[0][1] == index.dump(sent):  # As for all but a study's first image.
        return int(of_this_study[0][0])
    identity, candidates = _identity(sent), of_this_study
    if patient_id and not any(_agree(identity, _identity(index.load(stored))) for _, stored in of_this_study):
        candidates = db.execute("SELECT id, attributes FROM patients WHERE patient_id = ?", (patient_id,)).fetchall()
    fitting = [(row, stored) for row, text in candidates if _agree(identity, _identity(stored := index.load(text)))]
    if len(fitting) > 1:  # Too little was sent to choose between two people, so choose neither.
        fitting = [(row, stored) for row, stored in fitting if _identity(stored) == identity]
    if fitting:
        _complete(db, "patients", *fitting[0], sent)
        return int(fitting[0][0])
    if candidates:
        log.warning("study %s: its patient differs from another with the same ID, and is kept apart", study_uid)
    return db.execute("INSERT INTO patients VALUES (NULL, ?, ?)", (patient_id, index.dump(sent))).lastrowid or 0


def _identity(patient: Attributes) -> tuple[str, ...]:
    groups = [*normal.name_groups(normal.fold(text_of(patient, "PatientName"))), "", ""][:3]
    born, sex = text_of(patient, "PatientBirthDate"), text_of(patient, "PatientSex").upper()
    # Equipment that does not know the sex often sends O.
    return (
        *groups,
        text_of(patient, "IssuerOfPatientID"),
        normal.moment(born, "DA") or born,
        sex if sex in "MF" else "",
    )


def _agree(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """What one side leaves empty is no contradiction. Two names must have a group in common, though."""
    if any(one[:3]) and any(other[:3]) and not any(a and b for a, b in zip(one[:3], other[:3], strict=True)):
        return False
    return all(a == b or not a or not b for a, b in zip(one, other, strict=True))


def _child(db: sqlite3.Connection, table: str, parent: int, uid: str, sent: Attributes) -> tuple[int, Attributes]:
    """Find or add a study or series. Returns its row, and the attributes that are new to it."""
    rows = db.execute(f"SELECT id, parent, attributes FROM {table} WHERE uid = ?", (uid,)).fetchall()
    for row, row_parent, stored in rows:
        if row_parent == parent:
            return row, _complete(db, table, row, index.load(stored), sent)
    if rows and uid:
        log.warning("%s is already among the %s of another parent, and is kept apart", uid, table)
    cursor = db.execute(f"INSERT INTO {table} VALUES (NULL, ?, ?, ?)", (parent, uid, index.dump(sent)))
    return cursor.lastrowid or 0, sent


def _complete(db: sqlite3.Connection, table: str, row: int, stored: Attributes, sent: Attributes) -> Attributes:
    """The first value sent stands; later instances only fill gaps."""
    added = {key: value for key, value in sent.items() if key not in stored}
    if added:
        db.execute(f"UPDATE {table} SET attributes = ? WHERE id = ?", (index.dump(stored | added), row))
    return added


def add_earlier(db: sqlite3.Connection, file: StoredFile) -> None:
    db.execute(f"INSERT INTO earlier_versions ({index.FILE_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)", astuple(file))


def remove(db: sqlite3.Connection, old: StoredFile) -> None:
    """With the series, study and patient that it leaves empty."""
    if db.execute("DELETE FROM earlier_versions WHERE id = ?", (old.number,)).rowcount:
        return
    db.execute("UPDATE totals SET instances = instances - 1, bytes = bytes - ?", (old.length,))
    (row,) = db.execute("SELECT parent FROM instances WHERE id = ?", (old.number,)).fetchone()
    db.execute("DELETE FROM instances WHERE id = ?", (old.number,))
    for table, children in (("series", "instances"), ("studies", "series"), ("patients", "studies")):
        if db.execute(f"SELECT 1 FROM {children} WHERE parent = ?", (row,)).fetchone():
            return
        _, parent, *_, stored = db.execute(f"SELECT * FROM {table} WHERE id = ?", (row,)).fetchone()
        if table == "studies":
            stale = terms.rows(index.load(stored), row)
            db.executemany("DELETE FROM study_terms WHERE (keyword, term, study) = (?, ?, ?)", stale)
        db.execute(f"DELETE FROM {table} WHERE id = ?", (row,))
        row = parent
