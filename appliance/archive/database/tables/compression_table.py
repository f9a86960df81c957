"""What the compression rules have tried on each file, so that they do not try it again."""

import sqlite3
from collections.abc import Iterable


def note(db: sqlite3.Connection, number: int, method: str, reason: str | None) -> None:
    """Record why a method left a file alone, or with no reason, that it has made its lossy copy."""
    sql = "INSERT OR REPLACE INTO compression_tries (file, method, reason) VALUES (?, ?, ?)"
    db.execute(sql, (number, method, reason))


def forget(db: sqlite3.Connection, numbers: Iterable[int]) -> None:
    db.executemany("DELETE FROM compression_tries WHERE file = ?", zip(numbers))


def of_file(db: sqlite3.Connection, number: int) -> dict[str, str | None]:
    """Return the methods that were tried on a file, each with its reason."""
    return dict(db.execute("SELECT method, reason FROM compression_tries WHERE file = ?", (number,)))


def orphans(db: sqlite3.Connection) -> list[int]:
    """Return the numbers of the files that were tried, and are no longer current."""
    sql = "SELECT file FROM compression_tries WHERE file NOT IN (SELECT id FROM instances)"
    return [number for (number,) in db.execute(sql)]


def left_alone(db: sqlite3.Connection) -> list[tuple[str, str, int]]:
    """Count the instances that could not be compressed, by method and reason."""
    return db.execute(
        "SELECT method, reason, count(*) FROM compression_tries JOIN instances i ON i.id = file "
        "WHERE reason IS NOT NULL GROUP BY 1, 2 ORDER BY 3 DESC"
    ).fetchall()
