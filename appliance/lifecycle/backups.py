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

from appliance.archive.database.tables import volume_table
from appliance.archive.files import DamagedFileError
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import RetainedError, Tick, VolumeError
from appliance.archive.volumes.volume import Volume
from appliance.errors import ApplianceError
from appliance.lifecycle import backup_rows
from appliance.settings.data_directory import label
from appliance.settings.tables import Tables, check_tables
from appliance.settings.takeover import Origins

KEPT = 7
MAX_LINE_BYTES = 32 << 20

_NAME = re.compile(rf"(?:\w+/)?{layout.RECORDS}/([0-9]{{8}}T[0-9]{{6}}Z-[0-9a-f]{{8}})\.jsonl\.gz")


def back_up(online: OnlineVolume, volume: Volume, tick: Tick) -> str:
    """Write a backup to a volume, verify it by reading it back, and remove our oldest ones.

    Returns its name. Raises VolumeError.
    """
    ours = _our_mark(online)
    name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{ours}"
    with suppress(OSError):  # A full disk must not stop the backup.
        Origins(online.directory).add(name)
    with tempfile.TemporaryFile(dir=online.partition().files.incoming) as file:
        with gzip.open(file, "wt", encoding="ascii") as lines, online.partition().reading() as db:
            data_format = label.directory_format(online.directory.path)
            print(json.dumps({"format": data_format, "tables": online.settings_file.tables()}), file=lines)
            for row in backup_rows.saved(db):
                print(json.dumps(row), file=lines)
        file.seek(0)
        volume.write(_path(online, name), file.fileno(), tick)
        with _fetched(online, volume, name, tick) as again:
            if _digest(file) != _digest(again):
                raise VolumeError(f"volume {volume.name}: it does not give back what was written")
    with online.partition().changing() as db:
        volume_table.know(db, volume.id, volume.name)
        backup_rows.note_backup(db, name)
        volume_table.note_backed_up(db, volume.id)
    # Another archive's stay: they are what a new appliance is restored from.
    for old in [one for one in names(online, volume, tick) if one.endswith(ours) and one != name][: 1 - KEPT]:
        with suppress(RetainedError):  # It is tried again after each backup.
            volume.remove(_path(online, old), tick)
    return name


def is_due(db: sqlite3.Connection, volume: Volume, age_s: float) -> bool:
    return not volume_table.is_backed_up(db, volume.id, age_s)


def names(online: OnlineVolume, volume: Volume, tick: Tick) -> list[str]:
    """List the partition's backups on a volume, oldest first."""
    return [match[1] for path in volume.paths(_folder(online), tick) if (match := _NAME.fullmatch(path))]


def likeliest(online: OnlineVolume, found: list[str]) -> str:
    """Choose the backup to restore by default: the newest of another appliance, or else our own newest.

    A new appliance may have made a backup of its own already, which is not the one that is wanted.
    """
    return max(found, key=lambda name: (not name.endswith(_our_mark(online)), name))


def is_ours(online: OnlineVolume, name: str) -> bool:
    """Tell whether a backup was made from this data disk."""
    return name.endswith(_our_mark(online))


def is_from_this_index(online: OnlineVolume, name: str) -> bool:
    """Tell whether the index has had all of a backup's rows. Any that it lacks were done or removed since."""
    with online.partition().reading() as db:
        first = backup_rows.first_backup(db)
    return is_ours(online, name) and first is not None and first <= name


def nearest(found: list[str], other: str) -> str | None:
    """Return the backup in `found` that the same appliance made closest in time to `other`, another partition's."""

    def distance(name: str) -> timedelta:
        return abs(datetime.fromisoformat(name[:16]) - datetime.fromisoformat(other[:16]))

    return min((name for name in found if name[16:] == other[16:]), key=distance, default=None)


@contextmanager
def opened(online: OnlineVolume, volume: Volume, name: str, tick: Tick) -> Iterator["Backup"]:
    with _fetched(online, volume, name, tick) as file:
        yield Backup(online, name, file)


class Backup:
    """A backup that has been fetched from a volume and checked, ready to be restored."""

    def __init__(self, online: OnlineVolume, name: str, file: IO[bytes]) -> None:
        """Read the backup to its end, so that a damaged one is refused before anything changes."""
        self._online, self._file = online, file
        try:
            lines = self._lines()
            head = next(lines)
            label.check_format(head["format"], Path(name))
            self.tables: Tables = check_tables(head["tables"])
            online.settings_file.interpret(self.tables)
            for _ in lines:
                pass
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, StopIteration):
            raise ApplianceError(f"the backup {name} is damaged; choose another with --backup") from None

    def restore_rows(self, *tables: str) -> None:
        """Merge the backup's rows of these tables into the index, each only once. Jobs get new numbers."""
        lines = self._lines()
        next(lines)
        with self._online.partition().changing() as db:
            backup_rows.restore(db, lines, tables)

    def _lines(self) -> Iterator[Any]:
        self._file.seek(0)
        with gzip.open(self._file) as lines:
            while line := lines.readline(MAX_LINE_BYTES):
                yield json.loads(line)


@contextmanager
def _fetched(online: OnlineVolume, volume: Volume, name: str, tick: Tick) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile(dir=online.partition().files.incoming) as file:

        def work(pulse: Tick) -> None:
            for chunk in volume.store.read(_path(online, name)):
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


def _folder(online: OnlineVolume) -> str:
    return layout.own_root(online.name) + layout.RECORDS


def _path(online: OnlineVolume, name: str) -> str:
    return f"{_folder(online)}/{name}.jsonl.gz"


def _our_mark(online: OnlineVolume) -> str:
    return hashlib.sha256(str(label.read_label(online.root)).encode()).hexdigest()[:8]
