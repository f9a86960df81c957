"""Detect damage in an index, by a full check or from an error that was just met."""

import json
import os
import sqlite3
import struct
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from appliance.archive.database import index, index_rows
from appliance.archive.database.index_rows import READ_ERRORS, Row, Table
from appliance.archive.unavailable import DamagedIndexError

MALFORMED = "SQLite finds it malformed"

_ROWS_AT_ONCE = 500
# Errors that tell of the disk or of other users, and nothing of the file's content.
_CIRCUMSTANCES = (
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL, sqlite3.SQLITE_INTERRUPT),
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN),
    *(sqlite3.SQLITE_NOMEM, sqlite3.SQLITE_PERM),
)
# What code raises when it is handed a garbled value. Their subclasses have other meanings.
_FROM_GARBAGE = (json.JSONDecodeError, UnicodeDecodeError, ValueError, TypeError, AttributeError, KeyError, IndexError)
# The write-ahead log: https://www.sqlite.org/fileformat2.html#the_write_ahead_log
_LOG_HEADER, _FRAME_HEADER = struct.Struct(">I4xI4x8s8x"), struct.Struct(">4xI8s8x")
_LOG_MAGIC = (0x377F0682, 0x377F0683)


def find_fault(path: Path, pause: Callable[[], None] = lambda: None) -> str | None:
    """Check every page and row of an index, and return what is wrong with it, if anything.

    `pause` is called between the steps, when no snapshot is held. Raises sqlite3.Error if the index cannot be reached.
    """
    if fault := absence(path):
        return fault
    try:
        with closing(index.connect(path, sqlite3.Connection)) as db:  # Of its own, so that no page comes from a cache.
            index_rows.tolerate_garbled_text(db)
            names = index_rows.table_names(db)
            if "totals" not in names or not db.execute("SELECT 1 FROM totals").fetchone():
                return "its totals are missing"
            for name in ("sqlite_master", *names):  # With the first, SQLite checks the free pages.
                if db.execute(f'PRAGMA integrity_check("{name}")').fetchall() != [("ok",)]:
                    return f"the table {name} is malformed"
                pause()
            for name in names:
                if not _has_sound_rows(db, Table.of(db, name), pause):
                    return f"the table {name} has a garbled row"
    except READ_ERRORS as error:
        if _is_circumstance(error):
            raise
        return MALFORMED
    return None


def absence(path: Path) -> str | None:
    """Return the fault if the index's file is missing or empty.

    Opening an empty one would make SQLite delete its log.
    """
    try:
        return None if path.stat().st_size else "its file is empty"
    except FileNotFoundError:
        return "its file is missing"


def proven_by(error: BaseException) -> str | None:
    """The damage that this error is proof of, if any."""
    if isinstance(error, DamagedIndexError):
        return error.fault
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_IOERR_SHORT_READ:
        return "its log is cut off"
    return MALFORMED if isinstance(error, sqlite3.Error) and index.is_damage(error) else None


def is_suspicious(error: BaseException) -> bool:
    """Whether a garbled value may have caused this error. A bug may have too, so only a check can tell."""
    if isinstance(error, sqlite3.Error):
        return not _is_circumstance(error) and not isinstance(error, sqlite3.ProgrammingError)
    return type(error) in _FROM_GARBAGE


def commits_in_log(path: Path) -> list[int] | None:
    """The frames of the index's log that end a transaction, by number. None if the log's header is garbled."""
    with suppress(FileNotFoundError, struct.error), index.companions(path)[0].open("rb", buffering=0) as log:
        magic, page_bytes, salt = _LOG_HEADER.unpack(header := log.read(_LOG_HEADER.size))
        if magic not in _LOG_MAGIC:
            return None if any(header) else []
        size = os.fstat(log.fileno()).st_size
        starts = range(_LOG_HEADER.size, size - _FRAME_HEADER.size, _FRAME_HEADER.size + page_bytes)
        frames = (_FRAME_HEADER.unpack(os.pread(log.fileno(), _FRAME_HEADER.size, start)) for start in starts)
        return [number for number, (is_commit, its_salt) in enumerate(frames, 1) if is_commit and its_salt == salt]
    return []


def has_lost_commits(db: sqlite3.Connection, commits: list[int] | None) -> bool:
    """Tell whether SQLite has dropped commits from its log, as it silently does after a damaged frame.

    A crash leaves at most one commit unfinished. The caller has held the partition's lock since `commits_in_log`.
    """
    if not commits:
        return commits is None
    is_busy, good_frames, _ = db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
    return not is_busy and sum(number > good_frames for number in commits) > 1


def _is_circumstance(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _CIRCUMSTANCES and not proven_by(error)


def _has_sound_rows(db: sqlite3.Connection, table: Table, pause: Callable[[], None]) -> bool:
    last: Row = ()
    while True:
        rows = table.read(db, last, _ROWS_AT_ONCE)
        if not all(table.is_sound(row) for _, row in rows):
            return False
        if len(rows) < _ROWS_AT_ONCE:
            return True
        last = rows[-1][0]
        pause()
