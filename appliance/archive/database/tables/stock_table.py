"""Each study's storage state: when it arrived, when it was used, and whether it is online or lacks copies."""

import sqlite3
import time
from collections.abc import Iterable, Mapping

from appliance.archive.database.tables import study_table
from appliance.archive.database.tables.instance_table import FILES_OF_STUDY
from appliance.archive.files import StoredFile

_AT_ONCE = 2


def note_arrivals(db: sqlite3.Connection, times: Mapping[str, float]) -> None:
    """Record that studies have grown. `times` has the last arrival of each, by its UID."""
    db.executemany(
        "INSERT INTO stock (study, arrived, used) VALUES (?1, ?2, ?2) ON CONFLICT DO UPDATE SET "
        "arrived = max(arrived, ?2), used = max(used, ?2), online = 1, to_copy = max(to_copy, 1), obstacle = NULL",
        times.items(),
    )


def note_back_from_bin(db: sqlite3.Connection, studies: Iterable[str]) -> None:
    db.executemany(
        "INSERT INTO stock (study, arrived, used) VALUES (?1, 0, ?2) "
        "ON CONFLICT DO UPDATE SET used = ?2, online = 1, to_copy = max(to_copy, 1), obstacle = NULL",
        ((study, int(time.time())) for study in studies),
    )


def use(db: sqlite3.Connection, studies: Iterable[str]) -> None:
    db.executemany(
        "INSERT INTO stock (study, arrived, used, to_copy) VALUES (:study, 0, :now, 0) "
        "ON CONFLICT DO UPDATE SET used = :now",
        ({"study": study, "now": time.time()} for study in studies),
    )


def note_online(db: sqlite3.Connection, study: str) -> None:
    is_online = f"EXISTS (SELECT 1 FROM ({FILES_OF_STUDY}) WHERE id NOT IN (SELECT file FROM away))"
    db.execute(f"UPDATE stock SET online = {is_online} WHERE study = :study", {"study": study})


def note_recalled(db: sqlite3.Connection, file: StoredFile) -> None:
    db.executemany("UPDATE stock SET online = 1 WHERE study = ?", zip(study_table.uids_of(db, [file])))


def note_damaged(db: sqlite3.Connection, file: StoredFile) -> None:
    db.executemany(
        "INSERT INTO stock (study, arrived, used, to_copy) VALUES (?1, 0, 0, ?2) "
        "ON CONFLICT DO UPDATE SET to_copy = ?2, obstacle = NULL",
        ((study, _AT_ONCE) for study in study_table.uids_of(db, [file])),
    )


def note_copied(db: sqlite3.Connection, study: str, *, is_complete: bool, obstacle: str | None) -> None:
    sql = "UPDATE stock SET to_copy = iif(?, 0, max(to_copy, 1)), obstacle = ? WHERE study = ?"
    db.execute(sql, (is_complete, obstacle, study))


def ask_for_copies(db: sqlite3.Connection, studies: Iterable[str]) -> None:
    db.executemany("UPDATE stock SET to_copy = max(to_copy, 1) WHERE study = ?", zip(studies))


def retry_obstacles(db: sqlite3.Connection) -> None:
    db.execute("UPDATE stock SET obstacle = NULL WHERE to_copy AND obstacle IS NOT NULL")


def remove(db: sqlite3.Connection, study: str) -> None:
    db.execute("DELETE FROM stock WHERE study = ?", (study,))


def drop_orphans(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM stock WHERE NOT EXISTS (SELECT 1 FROM studies WHERE uid = study)")


def next_to_copy(db: sqlite3.Connection, quiet_s: float | None) -> str | None:
    """Return the UID of the study to copy next, or None.

    Repairs come first. Then, given `quiet_s`, comes the newest that has not grown for so long, so that a backlog does
    not keep today's waiting.
    """
    open_ones = "SELECT study FROM stock WHERE to_copy AND to_copy = :urgency AND obstacle IS NULL"
    row = db.execute(f"{open_ones} LIMIT 1", {"urgency": _AT_ONCE}).fetchone()
    if not row and quiet_s is not None:
        sql = f"{open_ones} AND {_has_been_still('arrived')} ORDER BY arrived DESC LIMIT 1"
        row = db.execute(sql, {"urgency": 1, "now": time.time(), "still": quiet_s}).fetchone()
    return row[0] if row else None


def count_to_copy(db: sqlite3.Connection) -> int:
    sql = "SELECT count(*) FROM stock WHERE to_copy AND study IN (SELECT uid FROM studies)"
    return int(db.execute(sql).fetchone()[0])


def obstacles(db: sqlite3.Connection) -> dict[str, int]:
    """Return each reason why copies cannot be made, with the number of studies that it holds up.

    Repairs do not count.
    """
    sql = "SELECT obstacle, count(*) FROM stock WHERE to_copy AND to_copy = 1 AND obstacle IS NOT NULL GROUP BY 1"
    return dict(db.execute(sql))


def oldest_first(db: sqlite3.Connection) -> list[str]:
    return [study for (study,) in db.execute("SELECT study FROM stock ORDER BY arrived")]


def least_recently_used(db: sqlite3.Connection, idle_s: float) -> list[str]:
    sql = f"SELECT study FROM stock WHERE online AND {_has_been_still('used')} ORDER BY used"
    return [study for (study,) in db.execute(sql, {"now": time.time(), "still": idle_s})]


def was_used(db: sqlite3.Connection, study: str, within_s: float) -> bool:
    sql = "SELECT 1 FROM stock WHERE study = ?1 AND used > ?2 - ?3 AND used <= ?2"
    return db.execute(sql, (study, time.time(), within_s)).fetchone() is not None


def _has_been_still(column: str) -> str:
    """Return an SQL test that a time column is at least `:still` seconds old.

    A time in the future passes too: it dates from before the clock was set back.
    """
    return f"({column} <= :now - :still OR {column} > :now + 60)"
