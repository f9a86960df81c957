"""Back up to the volumes what no image file holds, and bring it back: settings, jobs, worklist and steps."""

import gzip
import hashlib
import json
import re
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, Any

from appliance.archive.database import copies, later_records
from appliance.archive.files import DamagedFileError
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick, VolumeError
from appliance.archive.volumes.volume import Volume
from appliance.errors import ApplianceError
from appliance.settings.data_directory import label
from appliance.settings.tables import Tables, check_tables
from appliance.settings.takeover import Origins

KEPT = 7
MAX_LINE_BYTES = 32 << 20

_NAME = re.compile(rf"(?:\w+/)?{layout.RECORDS}/([0-9]{{8}}T[0-9]{{6}}Z-[0-9a-f]{{8}})\.jsonl\.gz")
_SAVED = {
    "jobs": "SELECT * FROM jobs WHERE state IN ('pending', 'failed') ORDER BY id",
    "job_items": "SELECT * FROM job_items",
    "worklist": "SELECT * FROM worklist",
    "performed_steps": "SELECT * FROM performed_steps",
    "discards": "SELECT * FROM discards WHERE volume != ''",
}
_IDENTIFYING = {
    "jobs": ("kind", "station", "subject", "created", "id"),
    "worklist": ("source", "identity"),
    "performed_steps": ("uid",),
}


def back_up(storage: TieredStorage, volume: Volume, tick: Tick) -> str:
    """Write a backup to a volume, verify it by reading it back, and remove our oldest ones.

    Returns its name. Raises VolumeError.
    """
    ours = _our_mark(storage)
    name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{ours}"
    with suppress(OSError):  # A full disk must not stop the backup.
        Origins(storage.directory).add(name)
    with tempfile.TemporaryFile(dir=storage.partition.files.incoming) as file:
        with gzip.open(file, "wt", encoding="ascii") as lines, storage.partition.reading() as db:
            data_format = label.directory_format(storage.directory.path)
            print(json.dumps({"format": data_format, "tables": storage.settings_file.tables()}), file=lines)
            for later in later_records.rows_to_back_up(db, beside=_SAVED):
                print(json.dumps(later), file=lines)
            db.row_factory = sqlite3.Row
            for table, sql in _SAVED.items():
                for row in db.execute(sql):
                    print(json.dumps([table, dict(row)]), file=lines)
        file.seek(0)
        volume.write(_path(storage, name), file.fileno(), tick)
        with _fetched(storage, volume, name, tick) as again:
            if _digest(file) != _digest(again):
                raise VolumeError(f"volume {volume.name}: it does not give back what was written")
    with storage.partition.changing() as db:
        copies.know_volume(db, volume.id, volume.name)
        first = _first_backup(db)
        db.execute("INSERT OR IGNORE INTO first_backup (name) VALUES (?)", (name if first is None else first,))
        db.execute("UPDATE volumes SET backed_up = ? WHERE id = ?", (time.time(), volume.id))
    # Another archive's stay: they are what a new appliance is restored from.
    for old in [one for one in names(storage, volume, tick) if one.endswith(ours) and one != name][: 1 - KEPT]:
        volume.remove(_path(storage, old), tick)
    return name


def is_due(db: sqlite3.Connection, volume: Volume, age_s: float) -> bool:
    sql = "SELECT 1 FROM volumes WHERE id = ? AND abs(? - backed_up) < ?"
    return not db.execute(sql, (volume.id, time.time(), age_s)).fetchone()


def names(storage: TieredStorage, volume: Volume, tick: Tick) -> list[str]:
    """List the partition's backups on a volume, oldest first."""
    return [match[1] for path in volume.paths(_folder(storage), tick) if (match := _NAME.fullmatch(path))]


def likeliest(storage: TieredStorage, found: list[str]) -> str:
    """Choose the backup to restore by default: the newest of another appliance, or else our own newest.

    A new appliance may have made a backup of its own already, which is not the one that is wanted.
    """
    return max(found, key=lambda name: (not name.endswith(_our_mark(storage)), name))


def is_ours(storage: TieredStorage, name: str) -> bool:
    """Tell whether a backup was made from this data disk."""
    return name.endswith(_our_mark(storage))


def is_from_this_index(storage: TieredStorage, name: str) -> bool:
    """Tell whether the index has had all of a backup's rows. Any that it lacks were done or removed since."""
    with storage.partition.reading() as db:
        first = _first_backup(db)
    return is_ours(storage, name) and first is not None and first <= name


def _first_backup(db: sqlite3.Connection) -> str | None:
    sql = "SELECT coalesce((SELECT name FROM first_backup), (SELECT '' FROM volumes WHERE backed_up))"
    first: str | None = db.execute(sql).fetchone()[0]
    return first


def nearest(found: list[str], other: str) -> str | None:
    """Return the backup in `found` that the same appliance made closest in time to `other`, another partition's."""

    def distance(name: str) -> timedelta:
        return abs(datetime.fromisoformat(name[:16]) - datetime.fromisoformat(other[:16]))

    return min((name for name in found if name[16:] == other[16:]), key=distance, default=None)


@contextmanager
def opened(storage: TieredStorage, volume: Volume, name: str, tick: Tick) -> Iterator["Backup"]:
    with _fetched(storage, volume, name, tick) as file:
        yield Backup(storage, name, file)


class Backup:
    """A backup that has been fetched from a volume and checked, ready to be restored."""

    def __init__(self, storage: TieredStorage, name: str, file: IO[bytes]) -> None:
        """Read the backup to its end, so that a damaged one is refused before anything changes."""
        self._storage, self._file = storage, file
        try:
            lines = self._lines()
            head = next(lines)
            label.check_format(head["format"], Path(name))
            self.tables: Tables = check_tables(head["tables"])
            storage.settings_file.interpret(self.tables)
            for _ in lines:
                pass
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, StopIteration):
            raise ApplianceError(f"the backup {name} is damaged; choose another with --backup") from None

    def restore_rows(self, *tables: str) -> None:
        """Merge the backup's rows of these tables into the index, each only once. Jobs get new numbers."""
        numbers: dict[int, int | None] = {}
        lines = self._lines()
        next(lines)
        with self._storage.partition.changing() as db:
            columns = {one: {row[1] for row in db.execute(f"PRAGMA table_info({one})")} - {"id"} for one in tables}
            for table, row in lines:
                if table not in _SAVED and "jobs" in tables:  # With the jobs, which are restored last.
                    later_records.restore_row(db, table, row)
                if table not in columns or _was_restored(db, table, row) or (table == "jobs" and _has_job(db, row)):
                    continue
                if table == "job_items" and not (row := row | {"job": numbers.get(row["job"])})["job"]:
                    continue
                known = sorted(columns[table] & row.keys())
                sql = f"INSERT OR IGNORE INTO {table} ({', '.join(known)}) VALUES ({', '.join('?' * len(known))})"
                cursor = db.execute(sql, [row[key] for key in known])
                if table == "jobs":
                    numbers[row["id"]] = cursor.lastrowid

    def _lines(self) -> Iterator[Any]:
        self._file.seek(0)
        with gzip.open(self._file) as lines:
            while line := lines.readline(MAX_LINE_BYTES):
                yield json.loads(line)


def _was_restored(db: sqlite3.Connection, table: str, row: dict[str, Any]) -> bool:
    """Tell whether a row has been restored before, and record that it is restored now."""
    if table not in _IDENTIFYING:
        return False
    digest = hashlib.sha256(json.dumps([table, *map(row.get, _IDENTIFYING[table])]).encode()).hexdigest()
    return not db.execute("INSERT OR IGNORE INTO restored_rows (digest) VALUES (?)", (digest,)).rowcount


def _has_job(db: sqlite3.Connection, row: dict[str, Any]) -> bool:
    same = "(subject, station, kind, created) = (:subject, :station, :kind, :created) AND detail IN (:detail, '{}')"
    return db.execute(f"SELECT 1 FROM jobs WHERE {same}", row).fetchone() is not None


@contextmanager
def _fetched(storage: TieredStorage, volume: Volume, name: str, tick: Tick) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile(dir=storage.partition.files.incoming) as file:

        def work(pulse: Tick) -> None:
            for chunk in volume.store.read(_path(storage, name)):
                pulse()
                file.write(chunk)

        try:
            volume.call(work, tick)
        except DamagedFileError as error:
            raise VolumeError(f"volume {volume.name}: the backup {name}: {error}") from None
        yield file


def _digest(file: IO[bytes]) -> bytes:
    file.seek(0)
    digest = hashlib.sha256()
    while chunk := file.read(1 << 20):
        digest.update(chunk)
    return digest.digest()


def _folder(storage: TieredStorage) -> str:
    return layout.own_root(storage.name) + layout.RECORDS


def _path(storage: TieredStorage, name: str) -> str:
    return f"{_folder(storage)}/{name}.jsonl.gz"


def _our_mark(storage: TieredStorage) -> str:
    return hashlib.sha256(str(label.read_label(storage.online.root)).encode()).hexdigest()[:8]
