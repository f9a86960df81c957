"""The corrections as the index has them, and what they make of an instance. The caller holds a transaction."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

from appliance.archive.corrections.journal import Action, Correction
from appliance.encoding.amend import Amendment
from appliance.encoding.attributes import Attributes, text_of
from appliance.encoding.part10 import FileMeta
from appliance.errors import ApplianceError, NotFoundError

IDENTITY_KEYS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")

_IN_BIN = "action = 'delete' AND fate = ''"


@dataclass(frozen=True)
class Known:
    number: int
    fate: str
    correction: Correction


def exact_identity(attributes: Attributes) -> list[str]:
    return [text_of(attributes, key) for key in IDENTITY_KEYS]


def loose_identity(attributes: Attributes) -> list[str]:
    """The same whichever character set the values are read in, which a station's option can change later."""
    return [text if text.isascii() else "\N{REPLACEMENT CHARACTER}" for text in exact_identity(attributes)]


def amendments(db: sqlite3.Connection, as_received: Attributes) -> list[Amendment]:
    """Those that hold for an instance, in order. Each sees the values that the one before it has left."""
    found, attributes = [], as_received
    sql = "SELECT step FROM edits WHERE study = ? ORDER BY correction, position"
    for (step,) in db.execute(sql, (text_of(as_received, "StudyInstanceUID"),)):
        identities, changes, moment, system = json.loads(step)
        if exact_identity(attributes) in identities or loose_identity(attributes) in identities:
            found.append(Amendment(changes, moment, system))
            attributes = attributes | changes
    return found


def corrected(db: sqlite3.Connection, as_received: Attributes) -> Attributes:
    """The same object if nothing holds for it."""
    attributes = as_received
    for amendment in amendments(db, as_received):
        attributes = attributes | dict(amendment.changes)
    return attributes


def is_edited(db: sqlite3.Connection, study: str) -> bool:
    return db.execute("SELECT 1 FROM edits WHERE study = ?", (study,)).fetchone() is not None


def is_corrected(db: sqlite3.Connection, study: str) -> bool:
    sql = "SELECT 1 FROM corrections WHERE deleted_in = ? AND fate != 'undo'"
    return is_edited(db, study) or db.execute(sql, (study,)).fetchone() is not None


def edits_of_instance(db: sqlite3.Connection, sop_instance_uid: str) -> list[str]:
    """All those of its study, as they are written down."""
    sql = (
        "SELECT step FROM instances i JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent "
        "CROSS JOIN edits ON study = s.uid WHERE i.uid = ? ORDER BY correction, position"
    )
    return [step for (step,) in db.execute(sql, (sop_instance_uid,))]


def last_edit(db: sqlite3.Connection, study: str) -> int:
    return int(db.execute("SELECT coalesce(max(correction), 0) FROM edits WHERE study = ?", (study,)).fetchone()[0])


def deleted_by(db: sqlite3.Connection, meta: FileMeta) -> int | None:
    sql = "SELECT min(correction) FROM deletions WHERE uid = ? AND received = ?"
    number: int | None = db.execute(sql, (meta.sop_instance_uid, meta.received)).fetchone()[0]
    return number


def was_deleted(db: sqlite3.Connection, sop_instance_uid: str) -> bool:
    return db.execute("SELECT 1 FROM deletions WHERE uid = ?", (sop_instance_uid,)).fetchone() is not None


def last(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) FROM corrections").fetchone()[0])


def get(db: sqlite3.Connection, number: int) -> Known:
    if not (known := next(_select(db, "number = ?", number), None)):
        raise NotFoundError(f"there is no correction {number}; `correction list` shows them")
    return known


def with_id(db: sqlite3.Connection, identifier: str) -> Known | None:
    return next(_select(db, "id = ?", identifier), None)


def newest_first(db: sqlite3.Connection) -> Iterator[Known]:
    return _select(db, "action != ? ORDER BY number DESC", Action.PURGE)


def after(db: sqlite3.Connection, number: int, most: int) -> list[Known]:
    return list(_select(db, "number > ? ORDER BY number LIMIT ?", number, most))


def in_bin(db: sqlite3.Connection, before: str = "9") -> list[Known]:
    return list(_select(db, f"{_IN_BIN} AND moment <= ? ORDER BY moment", before))


def note(db: sqlite3.Connection, number: int, correction: Correction) -> Known | None:
    """Returns the correction that this one undoes or purges."""
    row = (
        number,
        correction.id,
        correction.action,
        correction.moment,
        correction.deletion and correction.deletion.study,
    )
    db.execute("INSERT INTO corrections VALUES (?, ?, ?, ?, ?, '', ?)", (*row, correction.encode()))
    for position, edit in enumerate(correction.edits):
        step = json.dumps([edit.identities, edit.changes, correction.moment, correction.system])
        db.execute("INSERT INTO edits VALUES (?, ?, ?, ?)", (edit.study, number, position, step))
    if deletion := correction.deletion:
        db.executemany("INSERT OR IGNORE INTO deletions VALUES (?, ?, ?)", ((*one, number) for one in deletion.files))
    if not (concerned := with_id(db, correction.concerns)) or concerned.fate:
        return None
    db.execute("UPDATE corrections SET fate = ? WHERE number = ?", (correction.action, concerned.number))
    if correction.action == Action.UNDO:
        earlier = concerned.correction
        for study in earlier.studies:
            db.execute("DELETE FROM edits WHERE study = ? AND correction = ?", (study, concerned.number))
        for uid, _ in earlier.deletion.files if earlier.deletion else ():
            db.execute("DELETE FROM deletions WHERE uid = ? AND correction = ?", (uid, concerned.number))
    return concerned


def _select(db: sqlite3.Connection, where: str, *values: object) -> Iterator[Known]:
    for number, fate, record in db.execute(f"SELECT number, fate, record FROM corrections WHERE {where}", values):
        if not (correction := Correction.decode(record)):
            raise ApplianceError(f"the index is damaged at correction {number}; run `reindex`")
        yield Known(number, fate, correction)
