"""Each study's storage state: when it arrived, when it was used, and whether it is online or lacks copies."""

import json
import sqlite3
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from appliance.archive.database import index
from appliance.archive.files import StoredFile
from appliance.archive.partitions.partition import Partition

_STEP = 20_000
_NOTICED = "noticed"
_AT_ONCE = 2
STUDY_JOIN = "instances i JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent"
_CURRENT = f"SELECT i.id FROM {STUDY_JOIN} WHERE s.uid = :study"
_EARLIER = f"SELECT v.id FROM {STUDY_JOIN} JOIN earlier_versions v ON v.uid = i.uid WHERE s.uid = :study"
_FILES = f"{_CURRENT} UNION ALL {_EARLIER}"


def mark(db: sqlite3.Connection, name: str, otherwise: Any = 0) -> Any:
    row = db.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
    return row[0] if row else otherwise


def set_mark(db: sqlite3.Connection, name: str, value: str | float) -> None:
    db.execute("INSERT OR REPLACE INTO marks (name, value) VALUES (?, ?)", (name, value))


def notice(partition: Partition) -> None:
    """Update the table `stock` with the instances that have arrived since the last call."""
    while True:
        with partition.reading() as db:
            after, last = mark(db, _NOTICED), index.totals(db).last_file
            if after >= last:
                return
            last = min(last, after + _STEP)
            sql = f"SELECT s.uid, max(i.received) FROM {STUDY_JOIN} WHERE i.id > ? AND i.id <= ? GROUP BY s.uid"
            latest = [{"study": uid, "at": seconds_of(at)} for uid, at in db.execute(sql, (after, last))]
        with partition.changing() as db:
            db.executemany(
                "INSERT INTO stock (study, arrived, used) VALUES (:study, :at, :at) ON CONFLICT DO UPDATE SET "
                "arrived = max(arrived, :at), used = max(used, :at), online = 1, to_copy = max(to_copy, 1), "
                "obstacle = NULL",
                latest,
            )
            set_mark(db, _NOTICED, last)


@dataclass(frozen=True)
class Arrival:
    """The instances that one sender stored in one minute."""

    at: float
    source: str
    instances: int
    bytes: int


def arrivals(db: sqlite3.Connection, since: float) -> list[Arrival]:
    """Return what has arrived since then and is still stored, by sender and minute.

    Only studies that have grown are read.
    """
    sql = f"""SELECT min(i.received), i.source, count(*), sum(i.data_length) FROM {STUDY_JOIN} WHERE s.uid IN (
        SELECT study FROM stock WHERE arrived >= ? UNION SELECT s.uid FROM {STUDY_JOIN} WHERE i.id > ?
    ) GROUP BY substr(i.received, 1, 12), i.source"""
    found = (Arrival(seconds_of(at), *rest) for at, *rest in db.execute(sql, (since, mark(db, _NOTICED))))
    return [one for one in found if one.at >= since]


def seconds_of(received: str) -> float:
    try:
        return datetime.strptime(received, "%Y%m%d%H%M%S.%f%z").timestamp()
    except ValueError:
        return time.time()


def files_of(
    db: sqlite3.Connection, study: str, *, current_only: bool = False, row: int | None = None
) -> list[StoredFile]:
    """Return a study's files, with their earlier versions unless `current_only`.

    `row` chooses one patient's part of a study whose UID stands under several.
    """
    numbers = sorted(number for (number,) in db.execute(_CURRENT if current_only else _FILES, {"study": study}))
    files = [file for number in numbers for file in index.files_between(db, number, number)]
    if row is None:
        return files
    own = {uid for (uid,) in db.execute(f"SELECT i.uid FROM {STUDY_JOIN} WHERE s.id = ?", (row,))}
    return [file for file in files if file.sop_instance_uid in own]


def rows_of(db: sqlite3.Connection, study: str) -> list[int]:
    """Return the rows of `studies` with this UID: one for each patient that it came with."""
    return [row for (row,) in db.execute("SELECT id FROM studies WHERE uid = ? AND uid != ''", (study,))]


def has_study(db: sqlite3.Connection, study: str) -> bool:
    return bool(study) and db.execute("SELECT 1 FROM studies WHERE uid = ?", (study,)).fetchone() is not None


def studies_of(db: sqlite3.Connection, files: Iterable[StoredFile]) -> list[str]:
    sql = f"SELECT DISTINCT s.uid FROM {STUDY_JOIN} WHERE i.uid IN (SELECT value FROM json_each(?))"
    return [uid for (uid,) in db.execute(sql, (json.dumps([file.sop_instance_uid for file in files]),))]


def use(db: sqlite3.Connection, studies: Iterable[str]) -> None:
    db.executemany(
        "INSERT INTO stock (study, arrived, used, to_copy) VALUES (:study, 0, :now, 0) "
        "ON CONFLICT DO UPDATE SET used = :now",
        ({"study": study, "now": time.time()} for study in studies),
    )


def note_online(db: sqlite3.Connection, study: str) -> None:
    is_online = f"EXISTS (SELECT 1 FROM ({_FILES}) WHERE id NOT IN (SELECT file FROM away))"
    db.execute(f"UPDATE stock SET online = {is_online} WHERE study = :study", {"study": study})


def note_recalled(db: sqlite3.Connection, file: StoredFile) -> None:
    db.executemany("UPDATE stock SET online = 1 WHERE study = ?", zip(studies_of(db, [file])))


def note_damaged(db: sqlite3.Connection, file: StoredFile) -> None:
    db.executemany(
        "INSERT INTO stock (study, arrived, used, to_copy) VALUES (?1, 0, 0, ?2) "
        "ON CONFLICT DO UPDATE SET to_copy = ?2, obstacle = NULL",
        ((study, _AT_ONCE) for study in studies_of(db, [file])),
    )


def retry_obstacles(db: sqlite3.Connection) -> None:
    db.execute("UPDATE stock SET obstacle = NULL WHERE to_copy AND obstacle IS NOT NULL")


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


def note_copied(db: sqlite3.Connection, study: str, *, is_complete: bool, obstacle: str | None) -> None:
    sql = "UPDATE stock SET to_copy = iif(?, 0, max(to_copy, 1)), obstacle = ? WHERE study = ?"
    db.execute(sql, (is_complete, obstacle, study))


def obstacles(db: sqlite3.Connection) -> dict[str, int]:
    """Return each reason why copies cannot be made, with the number of studies that it holds up.

    Repairs do not count.
    """
    sql = "SELECT obstacle, count(*) FROM stock WHERE to_copy AND to_copy = 1 AND obstacle IS NOT NULL GROUP BY 1"
    return dict(db.execute(sql))


def least_recently_used(db: sqlite3.Connection, idle_s: float) -> list[str]:
    sql = f"SELECT study FROM stock WHERE online AND {_has_been_still('used')} ORDER BY used"
    return [study for (study,) in db.execute(sql, {"now": time.time(), "still": idle_s})]


def _has_been_still(column: str) -> str:
    """Return an SQL test that a time column is at least `:still` seconds old.

    A time in the future passes too: it dates from before the clock was set back.
    """
    return f"({column} <= :now - :still OR {column} > :now + 60)"
