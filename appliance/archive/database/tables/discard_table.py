"""The files that have left the index, and are still to be removed from a volume or from the data disk."""

import sqlite3
from collections.abc import Iterable

from appliance.archive.database.tables.volume_table import ONLINE

_ADD = "INSERT OR IGNORE INTO discards (volume, path)"


def add_file(db: sqlite3.Connection, number: int) -> None:
    """Queue a file's removal from the data disk, and from each volume that has a recorded copy."""
    db.execute(f"{_ADD} SELECT volume, path FROM copies WHERE file = ?", (number,))
    db.execute(f"{_ADD} VALUES (?, ?)", (ONLINE, number))


def add_replaced_copy(db: sqlite3.Connection, number: int, volume: str, new_path: str) -> None:
    """Queue the removal of a file's recorded copy on a volume, unless the new one has the same path."""
    replaced = "SELECT volume, path FROM copies WHERE (file, volume) = (?, ?) AND path != ?"
    db.execute(f"{_ADD} {replaced}", (number, volume, new_path))


def take_from_fresh(db: sqlite3.Connection) -> None:
    db.execute("INSERT OR IGNORE INTO main.discards (volume, path) SELECT volume, path FROM fresh.discards")


def remove(db: sqlite3.Connection, volume: str, paths: Iterable[str]) -> None:
    db.executemany("DELETE FROM discards WHERE (volume, path) = (?, ?)", ((volume, path) for path in paths))


def forget_volume(db: sqlite3.Connection, volume: str) -> None:
    db.execute("DELETE FROM discards WHERE volume = ?", (volume,))


def spare_recorded_copies(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM discards WHERE (volume, path) IN (SELECT volume, path FROM copies)")


def paths_on(db: sqlite3.Connection, volume: str, most: int = -1) -> list[str]:
    """Return what is to be removed from a volume. On the data disk, a file's number stands for its path."""
    return [path for (path,) in db.execute("SELECT path FROM discards WHERE volume = ? LIMIT ?", (volume, most))]


def count_on(db: sqlite3.Connection, volume: str) -> int:
    return int(db.execute("SELECT count(*) FROM discards WHERE volume = ?", (volume,)).fetchone()[0])


def has(db: sqlite3.Connection, volume: str, path: str) -> bool:
    return db.execute("SELECT 1 FROM discards WHERE (volume, path) = (?, ?)", (volume, path)).fetchone() is not None
