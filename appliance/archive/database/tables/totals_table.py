"""The one row that counts a partition's instances and bytes, and says up to which file it is indexed."""

import sqlite3
from dataclasses import dataclass

from appliance.archive.files import StoredFile


@dataclass(frozen=True)
class Totals:
    last_file: int
    instances: int
    bytes: int


def get(db: sqlite3.Connection) -> Totals:
    return Totals(*db.execute("SELECT last_file, instances, bytes FROM totals").fetchone())


def add(db: sqlite3.Connection, file: StoredFile) -> None:
    db.execute(
        "UPDATE totals SET last_file = max(last_file, ?), instances = instances + 1, bytes = bytes + ?",
        (file.number, file.length),
    )


def subtract(db: sqlite3.Connection, file: StoredFile) -> None:
    db.execute("UPDATE totals SET instances = instances - 1, bytes = bytes - ?", (file.length,))


def advance(db: sqlite3.Connection, last_file: int) -> None:
    """Record that every file up to this number has been dealt with. The number never goes back."""
    db.execute("UPDATE totals SET last_file = max(last_file, ?)", (last_file,))
