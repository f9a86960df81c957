"""Maintain what a volume needs apart from copies: corrections, its DICOMDIR, removal of erased files, a backup."""

import sqlite3
import tempfile
from collections.abc import Iterator

from appliance.archive.corrections import journal_copies
from appliance.archive.database.tables import copy_table, discard_table, volume_table
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers import erased_lists, removal
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import FullError, Tick
from appliance.archive.volumes.volume import Volume
from appliance.encoding.directory import dicomdir
from appliance.encoding.directory.dicomdir import Member
from appliance.lifecycle import backups, leftovers

_DISCARDS_AT_ONCE = 200


def tidy(
    online: OnlineVolume, volume: Volume, tick: Tick, *, with_dicomdir: bool = True, backup_age_s: float = 86_400
) -> bool:
    """Do a volume's due upkeep: copy the corrections and the erased lists, remove erased files, and back up.

    A retired volume gets only `remove_erased`. Returns that function's result in either case. Raises VolumeError.
    """
    if volume.entry.retired:
        is_complete = remove_erased(online, volume, tick, with_dicomdir=with_dicomdir)
        volume.recover()
        return is_complete
    erased_lists.catch_up(online)
    try:
        journal_copies.copy_to(online, volume, tick)
        erased_lists.copy_to(online, volume, tick)
    except FullError:
        remove_erased(online, volume, tick, with_dicomdir=with_dicomdir)
        raise
    is_complete = remove_erased(online, volume, tick, with_dicomdir=with_dicomdir)
    with online.partition().reading() as db:
        needs_backup = backups.is_due(db, volume, backup_age_s)
    if needs_backup:
        backups.back_up(online, volume, tick)
        volume.recover()  # That was written and read back.
    return is_complete


def remove_erased(online: OnlineVolume, volume: Volume, tick: Tick, *, with_dicomdir: bool = True) -> bool:
    """Remove the files of erased instances, and bring the DICOMDIR up to date. Raises VolumeError.

    Returns False if a write that is under way may still leave such a file.
    """
    erased_lists.catch_up(online)
    removal.retry_some(online, volume, tick)
    remove_discards(online, volume, tick)
    is_complete = leftovers.sweep(online, volume, tick)
    with online.partition().reading() as db:
        changes = volume_table.changes(db, volume.id)
    if changes and with_dicomdir and volume.entry.offline:
        _write_dicomdir(online, volume, tick)
        with online.partition().changing() as db:
            volume_table.add_changes(db, volume.id, -changes)
    return is_complete


def remove_discards(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    """Remove from a volume the copies that the index lists as discarded. Raises VolumeError."""
    while True:
        with online.partition().reading() as db:
            if not (some := discard_table.paths_on(db, volume.id, _DISCARDS_AT_ONCE)):
                return
            # A discard from an old backup may name a file that is a copy again.
            paths = [path for path in some if not copy_table.is_copy(db, volume.id, path)]
        removal.remove_files(online, volume, paths, tick)
        with online.partition().changing() as db:
            discard_table.remove(db, volume.id, some)


def _write_dicomdir(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    root = layout.own_root(online.name)
    with tempfile.TemporaryFile(dir=online.partition().files.incoming) as file:
        with online.partition().reading() as db:
            file_set_id = volume.name.upper().replace("-", "_")
            dicomdir.write(file, file_set_id, layout.file_set_uid(volume.id), _members(db, volume, root), tick)
        file.flush()
        volume.write(root + layout.DICOMDIR, file.fileno(), tick)


def _members(db: sqlite3.Connection, volume: Volume, root: str) -> Iterator[Member]:
    for path, sop_class, uid, syntax, attributes in copy_table.instances_on(db, volume.id):
        yield Member(tuple(path.removeprefix(root).split("/")), sop_class, uid, syntax, attributes)
