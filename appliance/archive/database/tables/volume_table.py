"""What the index knows of each volume: its speed, how far its scrub is, its last backup, and its DICOMDIR's age."""

import sqlite3
import time
from collections.abc import Iterable
from dataclasses import dataclass

ONLINE = ""  # The data disk, in the place of a volume's id.


@dataclass(frozen=True)
class VolumeSummary:
    id: str
    copies: int
    scrubbed: float
    backed_up: float


def know(db: sqlite3.Connection, volume: str, name: str) -> None:
    """Add a volume's row unless it has one."""
    db.execute("INSERT OR IGNORE INTO volumes (id, name, scrubbed) VALUES (?, ?, ?)", (volume, name, time.time()))


def summaries(db: sqlite3.Connection) -> list[VolumeSummary]:
    sql = "SELECT id, (SELECT count(*) FROM copies WHERE volume = id), scrubbed, backed_up FROM volumes"
    return [VolumeSummary(*row) for row in db.execute(sql)]


def set_rates(db: sqlite3.Connection, volume: str, wait_s: float, bytes_per_s: float) -> None:
    db.execute("UPDATE volumes SET wait_s = ?, bytes_per_s = ? WHERE id = ?", (wait_s, bytes_per_s, volume))


def changes(db: sqlite3.Connection, volume: str) -> int:
    """Count the changes to a volume's files that its DICOMDIR does not show."""
    row = db.execute("SELECT changes FROM volumes WHERE id = ?", (volume,)).fetchone()
    return row[0] if row else 0


def add_changes(db: sqlite3.Connection, volume: str, count: int = 1) -> None:
    """Count changes to a volume's files. A negative count takes off those that a new DICOMDIR shows."""
    db.execute("UPDATE volumes SET changes = max(changes + ?, 0) WHERE id = ?", (count, volume))


def add_change_to_holders(db: sqlite3.Connection, number: int) -> None:
    """Count a change on each volume that has a copy of this file."""
    sql = "UPDATE volumes SET changes = changes + 1 WHERE id IN (SELECT volume FROM copies WHERE file = ?)"
    db.execute(sql, (number,))


def due_for_scrub(db: sqlite3.Connection, interval_days: int) -> dict[str, int]:
    """Return the places whose scrub is due, each with the file that its pass has reached. None is due after 0 days."""
    sql = "SELECT id, scrub_after FROM volumes WHERE ?2 AND abs(?1 - scrubbed) >= ?2 * 86400"
    return dict(db.execute(sql, (time.time(), interval_days)))


def note_scrub_reached(db: sqlite3.Connection, place: str, number: int) -> None:
    db.execute("UPDATE volumes SET scrub_after = ? WHERE id = ?", (number, place))


def note_scrub_finished(db: sqlite3.Connection, place: str) -> None:
    db.execute("UPDATE volumes SET scrub_after = 0, scrubbed = ? WHERE id = ?", (time.time(), place))


def ask_for_scrub(db: sqlite3.Connection, volumes: Iterable[str]) -> None:
    db.executemany("UPDATE volumes SET scrubbed = 0, scrub_after = 0 WHERE id = ?", zip(volumes))


def note_backed_up(db: sqlite3.Connection, volume: str) -> None:
    db.execute("UPDATE volumes SET backed_up = ? WHERE id = ?", (time.time(), volume))


def is_backed_up(db: sqlite3.Connection, volume: str, within_s: float) -> bool:
    sql = "SELECT 1 FROM volumes WHERE id = ? AND abs(? - backed_up) < ?"
    return db.execute(sql, (volume, time.time(), within_s)).fetchone() is not None


def take_from_fresh(db: sqlite3.Connection) -> None:
    """Add the volumes that only the attached index `fresh` knows."""
    columns = "id, name, wait_s, bytes_per_s, scrub_after, scrubbed, backed_up, changes"
    db.execute(f"INSERT OR IGNORE INTO main.volumes ({columns}) SELECT {columns} FROM fresh.volumes")
