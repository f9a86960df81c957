"""Copy a study's files to the volumes until each has enough copies, and replace damaged copies with good ones."""

import logging
import os
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from appliance.archive.database.tables import copy_table, damage_table, instance_table, stock_table, sweep_table
from appliance.archive.database.tables.copy_table import Copy
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.partitions import maintenance
from appliance.archive.partitions.maintenance import Progress
from appliance.archive.tiers import stubbing, study_states
from appliance.archive.tiers.tiered_storage import NoRoomError, OfflineError, TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import ArchivedError, Tick, VolumeError
from appliance.archive.volumes.volume import Volume, checked_header
from appliance.encoding.dataset import part10

log = logging.getLogger(__name__)

UNREADABLE = (DamagedFileError, OfflineError, VolumeError, NoRoomError)

_RECORD_EVERY_FILES = 100
_LEAST_RESERVE_MB = 4
_RESERVE_SHARE = 0.005  # For the records, the DICOMDIR and repairs.


@dataclass
class Copied:
    """The result of copying one study."""

    matched: set[int] = field(default_factory=set)  # The files of which a copy was read back just now.
    obstacle: str | None = None


def counted(storage: TieredStorage, of_file: Collection[Copy]) -> list[Copy]:
    volumes = storage.volumes()
    return [one for one in of_file if one.is_sound and one.volume in volumes and not volumes[one.volume].entry.retired]


def wanted_copies(storage: TieredStorage) -> int:
    return storage.settings.volume_copies if storage.volumes() else 0


def has_its_copies(storage: TieredStorage, db: sqlite3.Connection, file: StoredFile) -> bool:
    return len(counted(storage, copy_table.of_file(db, file.number))) >= storage.settings.volume_copies


def copy_study(storage: TieredStorage, study: str, tick: Tick, progress: Progress = lambda done, total: None) -> Copied:
    """Make and repair a study's copies, as far as the volumes allow.

    What stands in the way is returned, and noted in the table `stock`.
    """
    partition, result, made = storage.partition, Copied(), list[tuple[int, Copy]]()
    study_states.notice(partition)
    with partition.reading() as db:
        files = instance_table.files_of(db, study)
        wanting = [file for file in files if _needs_work(storage, db, file)]
        holders = {copy.volume for file in files for copy in copy_table.of_file(db, file.number)}
    # A study stays together, near-line comes before offline, and a volume is filled before the next is begun.
    targets = sorted(storage.volumes().values(), key=lambda one: (one.id not in holders, one.entry.offline))
    targets = [volume for volume in targets if volume.is_writable()] if wanting else []
    try:
        for done, file in enumerate(wanting):
            tick()
            progress(done, len(wanting))
            try:
                _copy_file(storage, file, targets, made, tick)
            except UNREADABLE as error:
                result.obstacle = result.obstacle or str(error)
            result.matched.update(number for number, _ in made)
            if len(made) >= _RECORD_EVERY_FILES:
                _record(storage, made)
    finally:
        _record(storage, made)
    with partition.changing() as db:
        left = {file for file in instance_table.files_of(db, study) if _needs_work(storage, db, file)}
        tried = left & set(wanting)  # The others have come meanwhile.
        result.obstacle = (result.obstacle or _why_short(storage)) if tried else None
        stock_table.note_copied(db, study, is_complete=not left, obstacle=result.obstacle if tried == left else None)
    return result


def _needs_work(storage: TieredStorage, db: sqlite3.Connection, file: StoredFile) -> bool:
    known = copy_table.of_file(db, file.number)
    return (
        len(counted(storage, known)) < wanted_copies(storage)
        or bool(counted(storage, [replace(one, is_sound=True) for one in known if not one.is_sound]))
        or damage_table.is_damaged(db, file.number, ONLINE)
    )


def _copy_file(
    storage: TieredStorage, file: StoredFile, targets: list[Volume], made: list[tuple[int, Copy]], tick: Tick
) -> None:
    """Repair a file's damaged copies and make those that it lacks. A volume that fails is taken out of `targets`."""
    with storage.partition.reading() as db:
        known, is_damaged = copy_table.of_file(db, file.number), damage_table.is_damaged(db, file.number, ONLINE)
    have = {copy.volume for copy in counted(storage, known)}
    damaged = {copy.volume for copy in known if not copy.is_sound}
    candidates = sorted((one for one in targets if one.id not in have), key=lambda one: one.id not in damaged)
    if is_damaged:
        file = _repair_online(storage, file, tick)
    if not any(one.id in damaged or len(have) < wanted_copies(storage) for one in candidates):
        return
    with storage.open(file, tick, keep=False) as (fd, file):
        for volume in candidates:
            if volume.id not in damaged and len(have) >= wanted_copies(storage):
                break
            try:
                path = _put(storage, volume, fd, file, tick, 0 if volume.id in damaged else reserve_mb(volume))
            except VolumeError as error:
                volume.rest(error)
                targets.remove(volume)
                continue
            volume.recover()
            have.add(volume.id)
            made.append((file.number, Copy(volume.id, volume.name, path)))
            if volume.id in damaged:
                log.warning("instance %s: its copy on volume %s is repaired", file.sop_instance_uid, volume.name)


def _repair_online(storage: TieredStorage, file: StoredFile, tick: Tick) -> StoredFile:
    if maintenance.fault_of(storage.partition.files, file, tick):
        return storage.recall(file, tick)
    with storage.partition.changing() as db:  # The fault has passed, or the file was restored by hand.
        damage_table.clear(db, file.number, ONLINE)
    return file


def _put(storage: TieredStorage, volume: Volume, fd: int, file: StoredFile, tick: Tick, spare_mb: int) -> str:
    """Write a file to a volume unless it is there, and return the path of a copy that was read back and matched."""
    for path in layout.paths_for(storage.name, os.pread(fd, file.offset, 0), storage.header_of(fd, file).received):
        try:
            if (start := volume.head(path, part10.MAX_HEADER_BYTES, tick)) is not None:
                if not file.holds(checked_header(path, start)[0]):
                    continue
                volume.check(path, file, tick)  # A crash came before its record, or the index was lost.
                return path
        except ArchivedError:  # It cannot be told whose file that is.
            continue
        except DamagedFileError:
            pass  # It is written over.
        volume.write(path, fd, tick, reserve_mb=spare_mb)
        try:
            volume.check(path, file, tick)
        except DamagedFileError as error:
            raise VolumeError(f"volume {volume.name}: it does not give back what was written: {error}") from None
        return path
    raise VolumeError(f"volume {volume.name}: other files have all of this one's names")


def reserve_mb(volume: Volume) -> int:
    return max(_LEAST_RESERVE_MB, min(int(_RESERVE_SHARE * space.total_mb), 1024) if (space := volume.space()) else 0)


def _record(storage: TieredStorage, made: list[tuple[int, Copy]]) -> None:
    if not made:
        return
    partition = storage.partition
    with partition.changing() as db:
        for number, copy in made:
            if copy.volume in storage.volumes() and instance_table.is_indexed(db, number):
                copy_table.add(db, number, copy)
            else:  # It may have been erased while it was copied.
                sweep_table.add(db, [layout.minute_in(copy.path)])
        storage.save_rates(db)
    for number in {number for number, _ in made}:
        if stub := stubs.read_if_sound(partition.files.stub(number)):
            with partition.reading() as db:
                stub = replace(stub, copies=copy_table.of_file(db, number))
            stubbing.save(storage.partition, number, stub)
    made.clear()


def _why_short(storage: TieredStorage) -> str:
    usable = [volume for volume in storage.volumes().values() if not volume.entry.retired]
    if len(usable) < wanted_copies(storage):
        return f"volume_copies is {wanted_copies(storage)}, and {len(usable)} can be written; use `volume add`"
    for volume in reversed(usable):
        if absence := volume.absence():
            if not volume.entry.offline:
                return f"volume {volume.name}: {absence}"
        elif volume.trouble:
            return str(volume.trouble)
    return "no offline volume with room is attached"
