"""The index's copy of the corrections, with their edits and deletions. The caller holds a transaction."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

from appliance.archive.correction_records.journal import COMMITTED, Action, Correction, Deletion, Edit
from appliance.archive.unavailable import DamagedIndexError
from appliance.encoding.dataset.part10 import FileMeta
from appliance.errors import NotFoundError

_IN_BIN = "action = 'delete' AND fate = ''"
_MOST_DECODED = 256
# By the id and the step of an edit. Every instance of an edited study needs its records, which never change.
_decoded: dict[tuple[str, str], Correction] = {}
_causes: dict[str, str] = {}  # The `what` of deletions, by their id, since each of their instances may be asked about.


@dataclass(frozen=True)
class IndexedCorrection:
    """A correction as the index records it. `fate` is "undo" or "purge" once that has happened, and else empty."""

    number: int
    fate: str
    correction: Correction


def edits_of(db: sqlite3.Connection, study: str) -> Iterator[tuple[int, Correction, Edit]]:
    """Yield a study's edits that hold, in order, each with its correction and that one's number."""
    sql = "SELECT number, position, id, step FROM edits JOIN corrections ON number = correction WHERE study = ?"
    for number, position, identifier, step in db.execute(f"{sql} ORDER BY 1, 2", (study,)).fetchall():
        if not (correction := _decoded.get((identifier, step))):
            if len(_decoded) >= _MOST_DECODED:
                _decoded.clear()
            correction = _decoded[identifier, step] = get(db, number).correction
        yield number, correction, correction.edits[position]


def was_ever_edited(db: sqlite3.Connection, study: str) -> bool:
    """Tell whether a study has an edit, or had one that was undone.

    If so, its patient may differ from the one that a deletion has recorded. An undone edit leaves no row in `edits`.
    """
    sql = "SELECT 1 FROM corrections WHERE action = 'edit' AND fate = 'undo' AND instr(record, CAST(? AS BLOB))"
    return is_edited(db, study) or db.execute(sql, (study,)).fetchone() is not None


def is_edited(db: sqlite3.Connection, study: str) -> bool:
    return db.execute("SELECT 1 FROM edits WHERE study = ?", (study,)).fetchone() is not None


def is_corrected(db: sqlite3.Connection, study: str) -> bool:
    sql = "SELECT 1 FROM corrections WHERE deleted_in = ? AND fate != 'undo'"
    return is_edited(db, study) or db.execute(sql, (study,)).fetchone() is not None


def edits_of_instance(db: sqlite3.Connection, sop_instance_uid: str) -> list[str]:
    """Return all edits of an instance's study, in order, as the JSON text that the index stores."""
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


def is_deleted(db: sqlite3.Connection, meta: FileMeta) -> bool:
    """Tell whether a deletion names this file, or its instance was deleted after this file had arrived."""
    sql = (
        "SELECT 1 FROM deletions d JOIN corrections c ON c.number = d.correction "
        "WHERE d.uid = ?1 AND (d.received = ?2 OR c.moment > ?2)"
    )
    return db.execute(sql, (meta.sop_instance_uid, meta.received)).fetchone() is not None


def purged_arrivals(db: sqlite3.Connection, sop_instance_uid: str) -> dict[str, str]:
    """Return the times of an instance's arrivals that have left the bin, each with its study's UID."""
    sql = (
        "SELECT received, deleted_in FROM deletions d JOIN corrections c ON c.number = d.correction "
        "WHERE d.uid = ? AND c.fate = 'purge'"
    )
    return dict(db.execute(sql, (sop_instance_uid,)))


def deletions_in(db: sqlite3.Connection, study: str) -> list[Deletion]:
    """Return a study's deletions that are not undone."""
    found = _select(db, "deleted_in = ? AND fate != 'undo'", study)
    return [known.correction.deletion for known in found if known.correction.deletion]


def fates_of_deletions(db: sqlite3.Connection, study: str) -> set[str]:
    """Return the fates of a study's deletions: empty for one in the bin, "undo" or "purge"."""
    return {fate for (fate,) in db.execute("SELECT fate FROM corrections WHERE deleted_in = ?", (study,))}


def overrules_study(db: sqlite3.Connection, study: str) -> bool:
    """Tell whether a correction keeps us from taking this study from another archive.

    A deletion after commitment does not: it says that the study is kept there.
    """
    sql = "SELECT number, id FROM corrections WHERE deleted_in = ? AND fate != 'undo'"
    return is_edited(db, study) or not all(_is_after_commitment(db, *row) for row in db.execute(sql, (study,)))


def overrules_instance(db: sqlite3.Connection, sop_instance_uid: str) -> bool:
    """As `overrules_study`, for the deletion of an instance."""
    sql = "SELECT number, id FROM deletions JOIN corrections ON number = correction WHERE uid = ?"
    return not all(_is_after_commitment(db, *row) for row in db.execute(sql, (sop_instance_uid,)))


def _is_after_commitment(db: sqlite3.Connection, number: int, identifier: str) -> bool:
    if (what := _causes.get(identifier)) is None:
        if len(_causes) >= _MOST_DECODED:
            _causes.clear()
        what = _causes[identifier] = get(db, number).correction.what
    return what == COMMITTED


def last(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) FROM corrections").fetchone()[0])


def get(db: sqlite3.Connection, number: int) -> IndexedCorrection:
    if not (known := next(_select(db, "number = ?", number), None)):
        raise NotFoundError(f"there is no correction {number}; `correction list` shows them")
    return known


def with_id(db: sqlite3.Connection, identifier: str) -> IndexedCorrection | None:
    return next(_select(db, "id = ?", identifier), None)


def newest_first(db: sqlite3.Connection) -> Iterator[IndexedCorrection]:
    return _select(db, "action != ? ORDER BY number DESC", Action.PURGE)


def after(db: sqlite3.Connection, number: int, most: int) -> list[IndexedCorrection]:
    return list(_select(db, "number > ? ORDER BY number LIMIT ?", number, most))


def numbers(db: sqlite3.Connection) -> set[int]:
    return {number for (number,) in db.execute("SELECT number FROM corrections")}


def with_action(db: sqlite3.Connection, action: str, after: int = 0) -> list[IndexedCorrection]:
    return list(_select(db, "number > ? AND action = ? ORDER BY number", after, action))


def forget(db: sqlite3.Connection, number: int) -> None:
    """Remove a correction that has had no effect, so that it can be noted again."""
    db.execute("DELETE FROM corrections WHERE number = ?", (number,))


def in_bin(db: sqlite3.Connection, before: str = "9") -> list[IndexedCorrection]:
    return list(_select(db, f"{_IN_BIN} AND moment <= ? ORDER BY moment", before))


def note(db: sqlite3.Connection, number: int, correction: Correction) -> IndexedCorrection | None:
    """Record a correction in the index. Returns the earlier correction that it undoes or purges, if any."""
    row = (
        number,
        correction.id,
        correction.action,
        correction.moment,
        correction.deletion and correction.deletion.study,
    )
    db.execute(
        "INSERT INTO corrections (number, id, action, moment, deleted_in, record) VALUES (?, ?, ?, ?, ?, ?)",
        (*row, correction.encode()),
    )
    for position, edit in enumerate(correction.edits):
        step = json.dumps([edit.identities, edit.changes, correction.moment, correction.system])
        db.execute(
            "INSERT INTO edits (study, correction, position, step) VALUES (?, ?, ?, ?)",
            (edit.study, number, position, step),
        )
    if deletion := correction.deletion:
        db.executemany(
            "INSERT OR IGNORE INTO deletions (uid, received, correction) VALUES (?, ?, ?)",
            ((*one, number) for one in deletion.files),
        )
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


def _select(db: sqlite3.Connection, where: str, *values: object) -> Iterator[IndexedCorrection]:
    for number, fate, record in db.execute(f"SELECT number, fate, record FROM corrections WHERE {where}", values):
        if not (correction := Correction.decode(record)):
            raise DamagedIndexError(f"its copy of correction {number} is garbled")
        yield IndexedCorrection(number, fate, correction)
