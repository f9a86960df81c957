"""The copies that are in a bucket's archive class, and cannot be read until the server has restored them."""

import sqlite3
from collections.abc import Iterable

from appliance.archive.database import index_rows
from appliance.archive.database.tables.instance_table import STUDY_JOIN


def add(db: sqlite3.Connection, volume: str, path: str) -> None:
    db.execute("INSERT OR IGNORE INTO archived_copies (volume, path) VALUES (?, ?)", (volume, path))


def remove(db: sqlite3.Connection, volume: str, paths: Iterable[str]) -> None:
    if _is_made(db):
        db.executemany("DELETE FROM archived_copies WHERE (volume, path) = (?, ?)", ((volume, one) for one in paths))


def forget_volume(db: sqlite3.Connection, volume: str) -> None:
    if _is_made(db):
        db.execute("DELETE FROM archived_copies WHERE volume = ?", (volume,))


def has(db: sqlite3.Connection, volume: str, path: str) -> bool:
    sql = "SELECT 1 FROM archived_copies WHERE (volume, path) = (?, ?)"
    return _is_made(db) and db.execute(sql, (volume, path)).fetchone() is not None


def count_on(db: sqlite3.Connection, volume: str) -> int:
    sql = "SELECT count(*) FROM archived_copies JOIN copies USING (volume, path) WHERE volume = ?"
    return int(db.execute(sql, (volume,)).fetchone()[0]) if _is_made(db) else 0


def needed_for(db: sqlite3.Connection, study: str, volume_name: str) -> list[str]:
    """Return the paths of a volume's archived copies of those instances of a study that have no good online file."""
    sql = f"""SELECT c.path FROM {STUDY_JOIN} CROSS JOIN copies c ON c.file = i.id
        JOIN archived_copies a ON (a.volume, a.path) = (c.volume, c.path) JOIN volumes v ON v.id = c.volume
        WHERE s.uid = ? AND v.name = ? AND (EXISTS (SELECT 1 FROM away WHERE file = i.id)
            OR EXISTS (SELECT 1 FROM damage WHERE file = i.id AND volume = ''))"""
    return [path for (path,) in db.execute(sql, (study, volume_name))] if _is_made(db) else []


def _is_made(db: sqlite3.Connection) -> bool:
    """On a full disk the migration waits, and the archive is served without this table."""
    return index_rows.has_table(db, "archived_copies")
