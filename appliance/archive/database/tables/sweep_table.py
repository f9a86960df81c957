"""The minutes of arrival whose folders are to be searched for erased files, on every volume."""

import sqlite3
from collections.abc import Iterable


def add(db: sqlite3.Connection, minutes: Iterable[str]) -> None:
    """Ask for a search of these minutes, also on the volumes where they have been searched before."""
    db.executemany("INSERT OR REPLACE INTO sweeps (minute) VALUES (?)", zip(sorted(set(minutes))))


def after(db: sqlite3.Connection, number: int) -> dict[str, int]:
    """Return the minutes of the requests after this one, each with the number of its request."""
    return dict(db.execute("SELECT minute, id FROM sweeps WHERE id > ?", (number,)))
