"""Named values that say how far background work has come. Without its mark, the work starts from the beginning."""

import sqlite3
from typing import Any


def get(db: sqlite3.Connection, name: str, otherwise: Any = 0) -> Any:
    row = db.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
    return row[0] if row else otherwise


def put(db: sqlite3.Connection, name: str, value: str | float) -> None:
    db.execute("INSERT OR REPLACE INTO marks (name, value) VALUES (?, ?)", (name, value))


def clear(db: sqlite3.Connection, prefix: str = "") -> None:
    """Remove the marks whose names begin with `prefix`."""
    db.execute("DELETE FROM marks WHERE substr(name, 1, length(?1)) = ?1", (prefix,))
