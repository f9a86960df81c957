"""The bin: which deletion has put each file there."""

import sqlite3

from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.part10 import FileMeta


def add(db: sqlite3.Connection, number: int, correction: int) -> None:
    db.execute("INSERT INTO binned (file, correction) VALUES (?, ?)", (number, correction))


def remove(db: sqlite3.Connection, number: int) -> None:
    db.execute("DELETE FROM binned WHERE file = ?", (number,))


def files_of(db: sqlite3.Connection, deletion: int) -> list[StoredFile]:
    """Return the files that the correction with this number has put in the bin, and that are still there."""
    return _files(db, "SELECT file FROM binned WHERE correction = ? ORDER BY file", deletion)


def purged(db: sqlite3.Connection) -> list[StoredFile]:
    """Return the files whose deletions have left the bin, and that are still to be erased."""
    return _files(db, "SELECT file FROM binned b JOIN corrections c ON c.number = b.correction WHERE c.fate = 'purge'")


def versions(db: sqlite3.Connection, sop_instance_uid: str) -> list[StoredFile]:
    """Return an instance's files in the bin, except those that are being erased."""
    sql = (
        "SELECT b.file FROM earlier_versions v JOIN binned b ON b.file = v.id "
        "JOIN corrections c ON c.number = b.correction WHERE v.uid = ? AND c.fate != 'purge'"
    )
    return _files(db, sql, sop_instance_uid)


def holds(db: sqlite3.Connection, deletion: int, meta: FileMeta) -> bool:
    """Tell whether a deletion has put a file of this instance with this checksum in the bin."""
    sql = "SELECT 1 FROM earlier_versions JOIN binned ON file = id WHERE uid = ? AND correction = ? AND sha256 = ?"
    return db.execute(sql, (meta.sop_instance_uid, deletion, meta.sha256)).fetchone() is not None


def _files(db: sqlite3.Connection, sql: str, *values: object) -> list[StoredFile]:
    return instance_table.numbered(db, [number for (number,) in db.execute(sql, values)])
