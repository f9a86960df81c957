"""Open the SQLite index, and read its file records. `indexing.hierarchy` fills it and `search.query` searches it."""

import json
import logging
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from appliance import durable
from appliance.archive.database import index_migrations, later_records
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.attributes import Attributes

log = logging.getLogger(__name__)

DERIVED_TABLES = (
    *("totals", "patients", "studies", "study_terms", "series", "instances", "earlier_versions"),
    *("corrections", "edits", "deletions", "binned"),
)
FILE_COLUMNS = "id, uid, sop_class, syntax, data_offset, data_length, sha256"
_BUSY_TIMEOUT_S = 60
_CANNOT_WRITE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR)

C = TypeVar("C", bound=sqlite3.Connection)


@dataclass(frozen=True)
class Totals:
    last_file: int
    instances: int
    bytes: int


class Reader(sqlite3.Connection):
    """A connection that is used again, since opening one costs more than most searches."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cursors = weakref.WeakSet[sqlite3.Cursor]()

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self._cursors.add(cursor := super().execute(sql, parameters))
        return cursor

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
        totals(db)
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


def totals(db: sqlite3.Connection) -> Totals:
    return Totals(*db.execute("SELECT last_file, instances, bytes FROM totals").fetchone())


def current_file(db: sqlite3.Connection, sop_instance_uid: str) -> StoredFile | None:
    row = db.execute(f"SELECT {FILE_COLUMNS} FROM instances WHERE uid = ?", (sop_instance_uid,)).fetchone()
    return StoredFile(*row) if row else None


def files_between(db: sqlite3.Connection, first: int, last: int) -> list[StoredFile]:
    """Current files and earlier versions, by number."""
    select = f"SELECT {FILE_COLUMNS} FROM {{}} WHERE id BETWEEN :first AND :last"
    sql = f"{select.format('instances')} UNION ALL {select.format('earlier_versions')} ORDER BY id"
    return [StoredFile(*row) for row in db.execute(sql, {"first": first, "last": last})]


def versions(db: sqlite3.Connection, sop_instance_uid: str) -> list[StoredFile]:
    """Return an instance's current file and its earlier versions, except those in the bin."""
    select = f"SELECT {FILE_COLUMNS} FROM {{}} WHERE uid = :uid AND id NOT IN (SELECT file FROM binned)"
    sql = f"{select.format('instances')} UNION ALL {select.format('earlier_versions')}"
    return [StoredFile(*row) for row in db.execute(sql, {"uid": sop_instance_uid})]


def received(db: sqlite3.Connection, current: StoredFile) -> str:
    return str(db.execute("SELECT received FROM instances WHERE id = ?", (current.number,)).fetchone()[0])


def set_offset(db: sqlite3.Connection, file: StoredFile) -> None:
    for table in ("instances", "earlier_versions"):
        db.execute(
            f"UPDATE {table} SET data_offset = ?1 WHERE id = ?2 AND data_offset != ?1", (file.offset, file.number)
        )


def dump(attributes: Attributes) -> str:
    return json.dumps(attributes, ensure_ascii=False, separators=(",", ":"))


def load(text: str) -> Attributes:
    attributes: Attributes = json.loads(text)
    return attributes


def count_studies(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM studies WHERE uid != ''").fetchone()[0])
