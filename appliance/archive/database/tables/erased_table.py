"""The arrivals that retention has erased, and which places have each list of them."""

import sqlite3
from collections.abc import Iterable

from appliance.archive.database.tables.volume_table import ONLINE

Arrival = tuple[str, str, str]  # The SOP Instance UID, the time at which it was received, and the study's UID.


def add(db: sqlite3.Connection, arrivals: Iterable[Arrival], *, is_listed: bool) -> None:
    sql = "INSERT OR IGNORE INTO erased (uid, received, study, is_listed) VALUES (?, ?, ?, ?)"
    db.executemany(sql, ((*arrival, is_listed) for arrival in arrivals))


def arrivals_of(db: sqlite3.Connection, sop_instance_uid: str) -> dict[str, str]:
    """Return the times of an instance's erased arrivals, each with its study's UID."""
    return dict(db.execute("SELECT received, study FROM erased WHERE uid = ?", (sop_instance_uid,)))


def instances_of(db: sqlite3.Connection, study: str) -> set[str]:
    return {uid for (uid,) in db.execute("SELECT uid FROM erased WHERE study = ?", (study,))}


def unlisted(db: sqlite3.Connection, most: int) -> list[Arrival]:
    return db.execute("SELECT uid, received, study FROM erased WHERE NOT is_listed LIMIT ?", (most,)).fetchall()


def note_listed(db: sqlite3.Connection, arrivals: Iterable[Arrival]) -> None:
    db.executemany("UPDATE erased SET is_listed = 1 WHERE (uid, received, study) = (?, ?, ?)", arrivals)


def note_list(db: sqlite3.Connection, volume: str, name: str) -> None:
    """Record that a volume or the data disk has the list with this name."""
    db.execute("INSERT OR IGNORE INTO erased_lists (volume, name) VALUES (?, ?)", (volume, name))


def lists_missing_on(db: sqlite3.Connection, volume: str) -> list[str]:
    names = "SELECT name FROM erased_lists WHERE volume = ?"
    return [name for (name,) in db.execute(f"{names} EXCEPT {names}", (ONLINE, volume))]


def forget_lists_on(db: sqlite3.Connection, volume: str) -> None:
    db.execute("DELETE FROM erased_lists WHERE volume = ?", (volume,))
