"""Find the files on a volume that the index has no record of, and remove those that were erased here.

A crash between a copy and its record leaves such files, and so does a lost index. Each is judged by its own header.
"""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum

from appliance.archive.database.tables import (
    bin_table,
    copy_table,
    instance_table,
    mark_table,
    sweep_table,
    version_table,
    volume_table,
)
from appliance.archive.files import DamagedFileError, StoredFile, checked_meta
from appliance.archive.partitions.maintenance import Problem
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers import erased, erased_lists, removal
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import ArchivedError, Tick
from appliance.archive.volumes.volume import Volume, checked_header
from appliance.archive.volumes.write_lock import WriteLock
from appliance.encoding.dataset import part10, syntaxes
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.source import MalformedError
from appliance.lifecycle.compression import LOSSLESS_SYNTAXES

log = logging.getLogger(__name__)

_MOST_FOLDERS_LISTED = 1000  # For more, one listing of the whole volume is quicker.
_RECEIVED = "%Y%m%d%H%M%S.%f%z"


class Kind(Enum):
    """What an unrecorded file is. The value is the message to the operator, with the cure."""

    COPY = "a copy that is not recorded yet"
    ERASED = "a file of an instance that was erased here; `volume scan {0}` removes it"
    UNINDEXED = "the index does not know this file; `volume scan {0}` takes it in"
    EARLIER = "an earlier arrival of an erased instance; use `volume clean {0}`, or `volume scan {0} --all`"
    DUPLICATE = "a second file of an instance that has its copy there; `volume clean {0}` removes it"
    ARCHIVED = "an unknown file in an archive class; restore it at the server, then use `volume scan {0}`"
    UNREADABLE = "this file is damaged, or is not the archive's; `volume clean {0}` removes it"


@dataclass(frozen=True)
class Leftover:
    """A file on a volume that the index has no record of."""

    path: str
    kind: Kind
    sop_instance_uid: str = ""

    def problem(self, volume: Volume) -> Problem:
        return Problem(f"{volume.name}:{self.path}", self.sop_instance_uid, self.kind.value.format(volume.name))


def find(online: OnlineVolume, volume: Volume, tick: Tick) -> Iterator[Leftover]:
    """Yield a volume's unrecorded files, except the copies that `serve` records by itself. Raises VolumeError."""
    with suppress(OSError, sqlite3.Error):  # The data disk may be full or read-only.
        erased_lists.catch_up(online)
    paths = (path for path in volume.paths(layout.images(online.name), tick) if not layout.is_record(path))
    yield from (one for one in _examine(online, volume, paths, tick) if one.kind is not Kind.COPY)
    for path in volume.paths(layout.DRAFTS, tick):
        if (meta := _header_of_draft(volume, path, tick)) and judge(online, volume, meta) is Kind.ERASED:
            yield Leftover(path, Kind.ERASED, meta.sop_instance_uid)


def judge(online: OnlineVolume, volume: Volume, meta: FileMeta) -> Kind:
    """Say what the file with this header is, given that the index has no record of it on that volume."""
    with online.partition().reading() as db:
        gone, holders = erased.arrivals_of(db, meta.sop_instance_uid), _holders(db, meta)
        is_erased = meta.received in gone or _just_after(meta.received) in gone
        if is_erased and not any(_may_need(db, file, meta) for file in holders):
            return Kind.ERASED
        if holders:
            places = {copy.volume for file in holders for copy in copy_table.of_file(db, file.number) if copy.is_sound}
            return Kind.DUPLICATE if volume.id in places else Kind.COPY
        if any(at > meta.received and erased.has_only_final_deletions(db, study) for at, study in gone.items()):
            return Kind.EARLIER
        current = instance_table.current_file(db, meta.sop_instance_uid)
        may_be_original = current and instance_table.received(db, current) == _just_after(meta.received)
    return Kind.ERASED if current and may_be_original and _replaces(online, current, meta) else Kind.UNINDEXED


def sweep(online: OnlineVolume, volume: Volume, tick: Tick) -> bool:
    """Remove erased files from the folders where some may lie, and dead drafts. Raises VolumeError.

    Returns False if a write was under way that may still add such a file. The next call then searches again.
    """
    partition, mark = online.partition(), swept_mark(volume.id)
    with partition.reading() as db:
        has_news = erased.has_new_corrections(db)
    if has_news:
        with partition.changing() as db:
            erased.notice_purges(db)
    with partition.reading() as db:
        due = sweep_table.after(db, mark_table.get(db, mark))
    if not due:
        return True
    partition.files.clear_drafts(unless_empty=True)
    is_complete = remove_dead_drafts(online, volume, tick)
    folders = [layout.folder_of(online.name, minute) for minute in due]
    listed = folders if len(folders) <= _MOST_FOLDERS_LISTED else [layout.images(online.name)]
    paths = (path for folder in listed for path in volume.paths(folder, tick) if layout.minute_in(path) in due)
    found = [one for one in _examine(online, volume, paths, tick) if one.kind is Kind.ERASED]
    if count := remove(online, volume, found, tick):
        log.warning("volume %s: removed %d unrecorded files of erased instances", volume.name, count)
    if is_complete:
        with partition.changing() as db:
            mark_table.put(db, mark, max(due.values()))
    return is_complete


def swept_mark(volume: str) -> str:
    return f"swept on {volume}"


def remove_dead_drafts(online: OnlineVolume, volume: Volume, tick: Tick) -> bool:
    """Remove the drafts whose writers have died, except those of images that are not erased.

    Such a draft may be another archive's. Returns False, and removes none, if a write does not end. Raises VolumeError.
    """
    drafts = volume.call(lambda _: volume.store.drafts(), tick)
    if not WriteLock(online.directory).wait_for_writers():
        return False
    # They were listed before the wait, so their writers are gone.
    headers = {name: _header_of_draft(volume, name, tick) for name in drafts}
    if going := [name for name, meta in headers.items() if not meta or judge(online, volume, meta) is Kind.ERASED]:
        volume.call(lambda _: volume.store.remove_drafts(going), tick)
    return True


def _header_of_draft(volume: Volume, name: str, tick: Tick) -> FileMeta | None:
    with suppress(MalformedError, DamagedFileError):
        if not volume.entry.is_bucket:  # An incomplete upload cannot be read.
            return part10.parse_meta(volume.head(name, part10.MAX_HEADER_BYTES, tick) or b"")[0]
    return None


def remove(online: OnlineVolume, volume: Volume, found: list[Leftover], tick: Tick) -> int:
    """Remove these files, except any that has been recorded meanwhile. Returns how many went."""
    if found:
        with online.partition().changing() as db:  # A DICOMDIR from before the index was lost may name them.
            volume_table.know(db, volume.id, volume.name)
            volume_table.add_changes(db, volume.id)
    unrecorded = (one.path for one in found if not _is_recorded(online, volume, one.path))
    return removal.remove_files(online, volume, unrecorded, tick)


def _examine(online: OnlineVolume, volume: Volume, paths: Iterable[str], tick: Tick) -> Iterator[Leftover]:
    for path in paths:
        if not _is_recorded(online, volume, path):
            one = _read(online, volume, path, tick)
            if one and not _is_recorded(online, volume, path):  # Copying goes on meanwhile.
                yield one


def _read(online: OnlineVolume, volume: Volume, path: str, tick: Tick) -> Leftover | None:
    try:
        if (start := volume.head(path, part10.MAX_HEADER_BYTES, tick)) is None:
            return None
        meta, offset = checked_header(path, start)
    except DamagedFileError:
        return Leftover(path, Kind.UNREADABLE)
    except ArchivedError:
        return Leftover(path, Kind.ARCHIVED)
    kind = judge(online, volume, meta)
    is_cut_off = len(start) < min(part10.MAX_HEADER_BYTES, offset + meta.length)
    return Leftover(path, Kind.UNREADABLE if is_cut_off and kind is Kind.UNINDEXED else kind, meta.sop_instance_uid)


def _is_recorded(online: OnlineVolume, volume: Volume, path: str) -> bool:
    with online.partition().reading() as db:
        return copy_table.is_recorded(db, volume.id, path)


def _holders(db: sqlite3.Connection, meta: FileMeta) -> list[StoredFile]:
    """The indexed files with this content, in the bin or not, unless they are being erased."""
    uid = meta.sop_instance_uid
    return [file for file in (*instance_table.versions(db, uid), *bin_table.versions(db, uid)) if file.holds(meta)]


def _may_need(db: sqlite3.Connection, file: StoredFile, meta: FileMeta) -> bool:
    """Whether the file with this header may be a copy of an indexed file, or the last one with its content."""
    if copy_table.lost(db, [file.number]):
        return True
    if version_table.is_earlier(db, file.number):
        return file in instance_table.versions(db, file.sop_instance_uid)
    return instance_table.received(db, file) == meta.received


def _replaces(online: OnlineVolume, current: StoredFile, original: FileMeta) -> bool:
    """Whether a sound online file was made from the original by lossless compression."""
    if original.syntax in syntaxes.UNCOMPRESSED and current.syntax in LOSSLESS_SYNTAXES.values():
        with suppress(DamagedFileError), online.partition().files.open_checked(current) as fd:
            return checked_meta(fd, current).origin == original.fingerprint
    return False


def _just_after(received: str) -> str:
    """The time of arrival that compression gives to a file that it makes from one with this time."""
    with suppress(ValueError, OverflowError):
        return f"{datetime.strptime(received, _RECEIVED) + timedelta(microseconds=1):{_RECEIVED}}"
    return received
