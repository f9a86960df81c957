"""Copy the rows that no image file holds out of the index for a backup, and merge them back into it.

Its own tables remember what has been backed up and restored, so that no row comes back after it was done or removed.
"""

import hashlib
import json
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from appliance.archive.database import later_records

Row = tuple[str, dict[str, Any]]  # The table's name, and the values by column.

_SAVED = {
    "jobs": "SELECT * FROM jobs WHERE state IN ('pending', 'failed') ORDER BY id",
    "job_items": "SELECT * FROM job_items",
    "worklist": "SELECT * FROM worklist",
    "performed_steps": "SELECT * FROM performed_steps",
    "discards": "SELECT * FROM discards WHERE volume != ''",
}
_IDENTIFYING = {
    "jobs": ("kind", "station", "subject", "created", "id"),
    "worklist": ("source", "identity"),
    "performed_steps": ("uid",),
}


def saved(db: sqlite3.Connection) -> Iterator[Row]:
    """Yield the rows that belong in a backup, with those of later versions."""
    yield from later_records.rows_to_back_up(db, beside=_SAVED)
    for table, sql in _SAVED.items():
        cursor = db.execute(sql)
        columns = [name for name, *_ in cursor.description]
        yield from ((table, dict(zip(columns, row, strict=True))) for row in cursor)


def restore(db: sqlite3.Connection, rows: Iterable[Row], tables: Collection[str]) -> None:
    """Merge a backup's rows of these tables into the index, each only once. Jobs get new numbers."""
    numbers: dict[int, int | None] = {}
    columns = {one: {row[1] for row in db.execute(f"PRAGMA table_info({one})")} - {"id"} for one in tables}
    for table, row in rows:
        if table not in _SAVED and "jobs" in tables:  # With the jobs, which are restored last.
            later_records.restore_row(db, table, row)
        if table not in columns or _was_restored(db, table, row) or (table == "jobs" and _has_job(db, row)):
            continue
        if table == "job_items" and not (row := row | {"job": numbers.get(row["job"])})["job"]:
            continue
        known = sorted(columns[table] & row.keys())
        sql = f"INSERT OR IGNORE INTO {table} ({', '.join(known)}) VALUES ({', '.join('?' * len(known))})"
        cursor = db.execute(sql, [row[key] for key in known])
        if table == "jobs":
            numbers[row["id"]] = cursor.lastrowid


def first_backup(db: sqlite3.Connection) -> str | None:
    """Return the name of the first backup made from this index, '' if it is not known, or None if there was none."""
    sql = "SELECT coalesce((SELECT name FROM first_backup), (SELECT '' FROM volumes WHERE backed_up))"
    first: str | None = db.execute(sql).fetchone()[0]
    return first


def note_backup(db: sqlite3.Connection, name: str) -> None:
    """Record a backup if it is the first. Call it before the volume's row says that it has one."""
    first = first_backup(db)
    db.execute("INSERT OR IGNORE INTO first_backup (name) VALUES (?)", (name if first is None else first,))


def _was_restored(db: sqlite3.Connection, table: str, row: dict[str, Any]) -> bool:
    """Tell whether a row has been restored before, and record that it is restored now."""
    if table not in _IDENTIFYING:
        return False
    digest = hashlib.sha256(json.dumps([table, *map(row.get, _IDENTIFYING[table])]).encode()).hexdigest()
    return not db.execute("INSERT OR IGNORE INTO restored_rows (digest) VALUES (?)", (digest,)).rowcount


def _has_job(db: sqlite3.Connection, row: dict[str, Any]) -> bool:
    same = "(subject, station, kind, created) = (:subject, :station, :kind, :created) AND detail IN (:detail, '{}')"
    return db.execute(f"SELECT 1 FROM jobs WHERE {same}", row).fetchone() is not None
