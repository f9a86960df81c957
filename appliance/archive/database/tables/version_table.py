"""The files that are not an instance's current one: those that a later one has replaced, and those in the bin."""

import json
import sqlite3
from collections.abc import Collection
from dataclasses import astuple

from appliance.archive.files import StoredFile


def add(db: sqlite3.Connection, file: StoredFile) -> None:
    db.execute(
        "INSERT INTO earlier_versions (id, uid, sop_class, syntax, data_offset, data_length, sha256) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        astuple(file),
    )


def remove(db: sqlite3.Connection, number: int) -> bool:
    """Remove a file's row, and return whether there was one."""
    return bool(db.execute("DELETE FROM earlier_versions WHERE id = ?", (number,)).rowcount)


def set_offset(db: sqlite3.Connection, file: StoredFile) -> None:
    sql = "UPDATE earlier_versions SET data_offset = ?1 WHERE id = ?2 AND data_offset != ?1"
    db.execute(sql, (file.offset, file.number))


def is_earlier(db: sqlite3.Connection, number: int) -> bool:
    return db.execute("SELECT 1 FROM earlier_versions WHERE id = ?", (number,)).fetchone() is not None


def replaced(
    db: sqlite3.Connection, first: int, syntaxes: Collection[str], by_syntaxes: Collection[str]
) -> list[tuple[int, int, str]]:
    """Find the files from number `first` on, outside the bin, that were replaced with such a change of syntax.

    Each comes as its number, the number of the current file, and the study's UID.
    """
    return db.execute(
        "SELECT v.id, i.id, s.uid FROM earlier_versions v CROSS JOIN instances i ON i.uid = v.uid "
        "JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent "
        "WHERE v.id >= ? AND v.id NOT IN (SELECT file FROM binned) "
        "AND v.syntax IN (SELECT value FROM json_each(?)) AND i.syntax IN (SELECT value FROM json_each(?))",
        (first, json.dumps([*syntaxes]), json.dumps([*by_syntaxes])),
    ).fetchall()
