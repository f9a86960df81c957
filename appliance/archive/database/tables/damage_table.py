"""The copies that were found damaged and are not yet repaired, on the data disk or on a volume."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from appliance.archive.database.tables.instance_table import IS_INDEXED, STUDY_JOIN

# Both are about the file of the row `d`, which is in the bin, current or an earlier version.
_STUDY_UID = f"""coalesce(
    (SELECT c.deleted_in FROM binned b JOIN corrections c ON c.number = b.correction WHERE b.file = d.file),
    (SELECT s.uid FROM {STUDY_JOIN} WHERE i.id = d.file),
    (SELECT s.uid FROM {STUDY_JOIN} WHERE i.uid = (SELECT uid FROM earlier_versions WHERE id = d.file)), '')"""
_HAS_GOOD_COPY = """EXISTS (SELECT 1 FROM sound_copies WHERE file = d.file) OR NOT (
    d.file IN (SELECT file FROM away) OR EXISTS (SELECT 1 FROM damage WHERE file = d.file AND volume = ''))"""


@dataclass(frozen=True)
class Damage:
    sop_instance_uid: str
    where: str
    fault: str
    has_good_copy: bool
    study_uid: str = ""


def add(db: sqlite3.Connection, number: int, volume: str, fault: str) -> None:
    db.execute("INSERT OR REPLACE INTO damage (file, volume, fault) VALUES (?, ?, ?)", (number, volume, fault))


def clear(db: sqlite3.Connection, number: int, volume: str) -> None:
    db.execute("DELETE FROM damage WHERE file = ? AND volume = ?", (number, volume))


def clear_unsure(db: sqlite3.Connection) -> None:
    """Clear the damage to the online copies of the files that are marked `unsure`, once those have left the disk."""
    db.execute("DELETE FROM damage WHERE volume = '' AND file IN (SELECT file FROM away WHERE unsure)")


def hand_over(db: sqlite3.Connection, old: int, new: int) -> None:
    db.execute("UPDATE OR REPLACE damage SET file = ? WHERE file = ?", (new, old))


def forget_file(db: sqlite3.Connection, number: int) -> None:
    db.execute("DELETE FROM damage WHERE file = ?", (number,))


def forget_volume(db: sqlite3.Connection, volume: str) -> None:
    db.execute("DELETE FROM damage WHERE volume = ?", (volume,))


def drop_orphans(db: sqlite3.Connection) -> None:
    db.execute(f"DELETE FROM damage WHERE NOT {IS_INDEXED.format('file')}")


def is_damaged(db: sqlite3.Connection, number: int, volume: str) -> bool:
    return db.execute("SELECT 1 FROM damage WHERE file = ? AND volume = ?", (number, volume)).fetchone() is not None


def files_on(db: sqlite3.Connection, volume: str) -> list[int]:
    return [number for (number,) in db.execute("SELECT file FROM damage WHERE volume = ?", (volume,))]


def files_in(db: sqlite3.Connection, study_rows: Iterable[int]) -> list[int]:
    """Return the file numbers of those studies' current instances that have a damaged copy."""
    sql = f"SELECT i.id FROM {STUDY_JOIN} WHERE s.id = ? AND EXISTS (SELECT 1 FROM damage WHERE file = i.id)"
    return [number for row in study_rows for (number,) in db.execute(sql, (row,))]


def count_in_study(db: sqlite3.Connection, study_row: int) -> int:
    """Count the current instances of a row of `studies` that have a damaged copy."""
    return len(files_in(db, [study_row]))


def listed(db: sqlite3.Connection, limit: int, files: Sequence[int] | None = None) -> list[Damage]:
    """List the damaged copies that are not yet repaired, and the files that have lost their last volume.

    `files` narrows the list to those file numbers.
    """
    rows = db.execute(
        f"""SELECT coalesce(i.uid, e.uid), iif(d.volume = '', 'online', v.name), d.fault, {_HAS_GOOD_COPY}, {_STUDY_UID}
        FROM damage d LEFT JOIN volumes v ON v.id = d.volume LEFT JOIN instances i ON i.id = d.file
        LEFT JOIN earlier_versions e ON e.id = d.file
        WHERE :files = 'null' OR d.file IN (SELECT value FROM json_each(:files)) ORDER BY 4, d.file LIMIT :limit""",
        {"files": json.dumps(files), "limit": limit},
    )
    return [Damage(uid, where, fault, bool(has_good_copy), study) for uid, where, fault, has_good_copy, study in rows]


def count(db: sqlite3.Connection) -> tuple[int, int]:
    """Count the damaged files that have no good copy, and those that wait for a repair."""
    counts = dict(db.execute(f"SELECT {_HAS_GOOD_COPY}, count(DISTINCT file) FROM damage d GROUP BY 1"))
    return counts.get(0, 0), counts.get(1, 0)
