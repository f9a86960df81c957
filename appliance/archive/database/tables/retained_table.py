"""The files of erased instances that a volume has refused to remove. Each is tried again until it has gone."""

import sqlite3
from collections.abc import Iterable

from appliance.archive.database import index_rows


def put(db: sqlite3.Connection, volume: str, path: str, reason: str, retry_at: float) -> None:
    sql = "INSERT OR REPLACE INTO retained_files (volume, path, reason, retry_at) VALUES (?, ?, ?, ?)"
    db.execute(sql, (volume, path, reason, retry_at))


def remove(db: sqlite3.Connection, volume: str, paths: Iterable[str]) -> None:
    if _is_made(db):
        db.executemany("DELETE FROM retained_files WHERE (volume, path) = (?, ?)", ((volume, one) for one in paths))


def forget_volume(db: sqlite3.Connection, volume: str) -> None:
    if _is_made(db):
        db.execute("DELETE FROM retained_files WHERE volume = ?", (volume,))


def make_due(db: sqlite3.Connection, volume: str) -> None:
    db.execute("UPDATE retained_files SET retry_at = 0 WHERE volume = ?", (volume,))


def due(db: sqlite3.Connection, volume: str, now: float, most: int) -> list[str]:
    sql = "SELECT path FROM retained_files WHERE volume = ? AND retry_at <= ? LIMIT ?"
    return [path for (path,) in db.execute(sql, (volume, now, most))] if _is_made(db) else []


def has(db: sqlite3.Connection, volume: str, path: str) -> bool:
    sql = "SELECT 1 FROM retained_files WHERE (volume, path) = (?, ?)"
    return _is_made(db) and db.execute(sql, (volume, path)).fetchone() is not None


def count_on(db: sqlite3.Connection, volume: str) -> int:
    sql = "SELECT count(*) FROM retained_files WHERE volume = ?"
    return int(db.execute(sql, (volume,)).fetchone()[0]) if _is_made(db) else 0


def last_reason(db: sqlite3.Connection, volume: str) -> str | None:
    """Return the reason of the file that will stay longest, if any stays."""
    sql = "SELECT reason FROM retained_files WHERE volume = ? ORDER BY retry_at DESC LIMIT 1"
    return next((reason for (reason,) in db.execute(sql, (volume,))), None) if _is_made(db) else None


def _is_made(db: sqlite3.Connection) -> bool:
    """On a full disk the migration waits, and the archive is served without this table."""
    return index_rows.has_table(db, "retained_files")
