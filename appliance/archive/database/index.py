"""Open and migrate the SQLite index. The statements on each table are with its owner, most of them in `tables`."""

import json
import logging
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from appliance import durable
from appliance.archive.database import index_migrations, later_records
from appliance.encoding.dataset.attributes import Attributes

log = logging.getLogger(__name__)

DERIVED_TABLES = (
    *("totals", "patients", "studies", "study_terms", "series", "instances", "earlier_versions"),
    *("corrections", "edits", "deletions", "binned"),
)
_BUSY_TIMEOUT_S = 60
_CANNOT_WRITE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR)

C = TypeVar("C", bound=sqlite3.Connection)


class Reader(sqlite3.Connection):
    """A connection that is used again, since opening one costs more than most searches."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cursors = weakref.WeakSet[sqlite3.Cursor]()

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self._cursors.add(cursor := super().execute(sql, parameters))
        return cursor

    def begin(self) -> None:
        """Have the statements up to `reset` read one snapshot."""
        self.execute("BEGIN")

    def reset(self) -> None:
        """Make the connection ready for its next user. A search not read to its end would keep its snapshot."""
        for cursor in list(self._cursors):
            cursor.close()
        self._cursors.clear()
        self.row_factory = None
        self.rollback()


def connect(path: Path, kind: type[C]) -> C:
    """Open an index that exists. It is never created here: its disk may have gone."""
    address = f"{path.absolute().as_uri()}?mode=rw"
    db = kind(address, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False, uri=True)
    try:
        db.execute("PRAGMA synchronous = FULL")
    except sqlite3.Error:
        db.close()
        raise
    return db


def create(path: Path) -> sqlite3.Connection:
    """Open an index, or make one, and apply the migrations that are due.

    Raises LaterFormatError, with the file untouched, if a later version has left it in a form that this one cannot use.
    """
    durable.touch(path)
    db = connect(path, sqlite3.Connection)
    try:
        if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            db.execute("PRAGMA journal_mode = WAL")
            _apply(db, index_migrations.pending(db, path), needs_backfill=False)
            durable.sync_directory(path.parent)
        try:
            migrate(db, path)
        except sqlite3.OperationalError as error:
            # What is stored must still be served from a disk that is full or read-only. `serve` tries again.
            if error.sqlite_errorcode & 0xFF not in _CANNOT_WRITE:
                raise
            log.warning("%s cannot be migrated yet: %s", path, error)
        db.execute("PRAGMA journal_size_limit = 16777216")
        db.execute("SELECT * FROM totals").fetchone()  # A file that is damaged at its start fails here.
    except BaseException:
        db.close()
        raise
    return db


def migrate(db: sqlite3.Connection, path: Path) -> None:
    """Apply the migrations that are due, each in a transaction of its own. It writes nothing if there is none."""
    for migration in index_migrations.pending(db, path):
        _apply(db, [migration], needs_backfill=True)


def _apply(db: sqlite3.Connection, migrations: list[index_migrations.IndexMigration], *, needs_backfill: bool) -> None:
    with transaction(db):
        for migration in migrations:
            index_migrations.apply(db, migration, needs_backfill=needs_backfill)
            for table in migration.backed_up:
                later_records.release_held_rows(db, table)


def companions(path: Path) -> list[Path]:
    """The index's files, the main one last."""
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm", "")]


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    except BaseException:
        with suppress(sqlite3.Error):  # After some errors SQLite has rolled back by itself.
            db.execute("ROLLBACK")
        raise


def checkpoint(db: sqlite3.Connection) -> None:
    """Move all of the log into the index's main file."""
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


@contextmanager
def fresh_attached(db: sqlite3.Connection, path: Path) -> Iterator[None]:
    """Let statements reach the index that `reindex` has built at `path`, under the name `fresh`."""
    db.execute("ATTACH ? AS fresh", (str(path),))
    try:
        yield
    finally:
        db.execute("DETACH fresh")


def dump(attributes: Attributes) -> str:
    return json.dumps(attributes, ensure_ascii=False, separators=(",", ":"))


def load(text: str) -> Attributes:
    attributes: Attributes = json.loads(text)
    return attributes
