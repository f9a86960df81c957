"""Tell which instances were deleted here, by a correction or by retention.

An arrival is a SOP Instance UID with the time at which it was received. Deletions name arrivals, so they reach
neither an instance that is sent again later, nor another archive's file of it.
"""

import sqlite3
from collections.abc import Iterable

from appliance.archive.attributes.keys import Level
from appliance.archive.correction_records import correction_table
from appliance.archive.correction_records.journal import Deletion
from appliance.archive.tiers import study_states
from appliance.archive.volumes import layout

_PURGES_NOTICED = "purges noticed"
_ERASED = """SELECT received, study FROM erased WHERE uid = :uid UNION ALL
    SELECT received, deleted_in FROM deletions d JOIN corrections c ON c.number = d.correction
    WHERE d.uid = :uid AND c.fate = 'purge'"""


def add(db: sqlite3.Connection, rows: Iterable[tuple[str, str, str]], *, is_listed: bool = False) -> None:
    """Record what retention has erased: each row has the SOP Instance UID, the time of arrival and the study."""
    rows = list(rows)
    sql = "INSERT OR IGNORE INTO erased (uid, received, study, is_listed) VALUES (?, ?, ?, ?)"
    db.executemany(sql, ((*row, is_listed) for row in rows))
    ask_for_sweep(db, (layout.minute_of(received) for _, received, _ in rows))


def arrivals_of(db: sqlite3.Connection, sop_instance_uid: str) -> dict[str, str]:
    """Return the times of an instance's arrivals that are erased for good, each with its study's UID."""
    return dict(db.execute(_ERASED, {"uid": sop_instance_uid}))


def has_only_final_deletions(db: sqlite3.Connection, study: str) -> bool:
    """Tell whether none of the study's deletions is undone or still in the bin."""
    return not db.execute("SELECT 1 FROM corrections WHERE deleted_in = ? AND fate != 'purge'", (study,)).fetchone()


def deleted_instances(db: sqlite3.Connection, study: str) -> set[str]:
    """Return the UIDs of a study's instances that are in the bin or erased, and have not been sent again."""
    uids = {uid for (uid,) in db.execute("SELECT uid FROM erased WHERE study = ?", (study,))}
    uids.update(uid for deletion in _deletions(db, study) for uid, _ in deletion.files)
    return {uid for uid in uids if not db.execute("SELECT 1 FROM instances WHERE uid = ?", (uid,)).fetchone()}


def was_deleted_whole(db: sqlite3.Connection, study: str) -> bool:
    """Tell whether retention or a deletion that stands took the study as a whole, and not only parts of it."""
    is_expired = db.execute("SELECT 1 FROM erased WHERE study = ?", (study,)).fetchone() is not None
    return is_expired or any(deletion.level == Level.STUDY.name for deletion in _deletions(db, study))


def _deletions(db: sqlite3.Connection, study: str) -> list[Deletion]:
    rows = db.execute("SELECT number FROM corrections WHERE deleted_in = ? AND fate != 'undo'", (study,)).fetchall()
    return [deletion for (number,) in rows if (deletion := correction_table.get(db, number).correction.deletion)]


def ask_for_sweep(db: sqlite3.Connection, minutes: Iterable[str]) -> None:
    """Have every volume searched for erased files that arrived in these minutes."""
    db.executemany("INSERT OR REPLACE INTO sweeps (minute) VALUES (?)", zip(sorted(set(minutes))))


def has_new_corrections(db: sqlite3.Connection) -> bool:
    return bool(correction_table.last(db) > study_states.mark(db, _PURGES_NOTICED))


def notice_purges(db: sqlite3.Connection) -> None:
    """Ask for a sweep for each deletion that has left the bin since the last call."""
    sql = "SELECT number FROM corrections WHERE number > ? AND action = 'purge'"
    for (number,) in db.execute(sql, (study_states.mark(db, _PURGES_NOTICED),)).fetchall():
        purged = correction_table.with_id(db, correction_table.get(db, number).correction.concerns)
        if purged and (deletion := purged.correction.deletion):
            ask_for_sweep(db, (layout.minute_of(received) for _, received in deletion.files))
    study_states.set_mark(db, _PURGES_NOTICED, correction_table.last(db))
