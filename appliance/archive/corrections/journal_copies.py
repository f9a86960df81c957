"""Copy the journal of corrections to the volumes, and restore records from them.

Every volume has the whole journal, so that its images never come back without their corrections.
"""

import re
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress

from appliance.archive.correction_records import correction_table, journal
from appliance.archive.correction_records.journal import Correction
from appliance.archive.corrections.editor import CorrectionEditor
from appliance.archive.database.tables import mark_table
from appliance.archive.files import DamagedFileError
from appliance.archive.partitions import journal_repair
from appliance.archive.partitions.journal_repair import LostRecord
from appliance.archive.partitions.maintenance import Problem
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick, VolumeError
from appliance.archive.volumes.volume import Volume
from appliance.audit.audit_log import ITSELF

_NAME = re.compile(r".*/[0-9]{8,}-([0-9a-f]{32})\.json")
_AT_ONCE = 100


def copy_to(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    """Write the corrections that a volume lacks, and read each back. Raises VolumeError."""
    partition, mark, there = online.partition(), journal_repair.COPIED_MARK + volume.id, None
    while True:
        with partition.reading() as db:
            if not (some := correction_table.after(db, mark_table.get(db, mark), _AT_ONCE)):
                return
        there = there or {identifier: path for path, identifier in _listed(online, volume, tick)}
        for known in some:
            name = f"{layout.corrections(online.name)}/{known.number:08d}-{known.correction.id}.json"
            if _read(volume, path := there.get(known.correction.id, name), tick) == known.correction:
                continue
            with tempfile.TemporaryFile(dir=partition.files.incoming) as file:
                file.write(known.correction.encode())
                file.flush()
                volume.write(path, file.fileno(), tick)
            if _read(volume, path, tick) != known.correction:
                raise VolumeError(f"volume {volume.name}: it does not give back what was written")
        with partition.changing() as db:
            mark_table.put(db, mark, some[-1].number)


def adopt(storage: TieredStorage, volumes: Sequence[Volume], tick: Tick) -> list[Problem]:
    """Apply the volumes' corrections that the index lacks, in their original order. Returns the damaged ones."""
    restore_lost(storage.online, volumes, tick)
    found = [(*one, volume) for volume in volumes for one in _listed(storage.online, volume, tick)]
    damaged: dict[str, Problem] = {}
    for path, identifier, volume in sorted(found, key=lambda one: one[0]):
        with storage.partition.reading() as db:
            if correction_table.with_id(db, identifier):
                continue
        if correction := _read(volume, path, tick):
            CorrectionEditor(storage, ITSELF, correction.what, tick=tick).adopt(correction)
            damaged.pop(identifier, None)
        else:
            damaged[identifier] = Problem(f"{volume.name}:{path}", "", "this correction is damaged")
    return list(damaged.values())


def check_journal(storage: TieredStorage, tick: Tick = lambda: None) -> list[str]:
    """Restore what can be restored of the records that the index lacks. Returns the faults that remain."""
    if journal_repair.not_indexed(partition := storage.partition):
        journal_repair.index_restored_files(partition)
        for volume in storage.volumes().values() if journal_repair.lost_records(partition) else ():
            with suppress(VolumeError):
                restore_lost(storage.online, [] if volume.absence() else [volume], tick)
    return journal_repair.faults(partition)


def restore_lost(online: OnlineVolume, volumes: Sequence[Volume], tick: Tick) -> None:
    """Restore from these volumes the records that the data disk and the index have both lost. Raises VolumeError."""
    partition = online.partition()
    for volume in volumes:
        lost = journal_repair.lost_records(partition)
        listed = list(_listed(online, volume, tick)) if lost else []
        for record in lost:
            with partition.reading() as db:
                paths = [path for path, its in listed if _may_be(db, record, path, its)]
            if len(paths) == 1 and (correction := _read(volume, paths[0], tick)):
                journal_repair.restore(partition, record.number, correction, f"volume {volume.name}")


def _may_be(db: sqlite3.Connection, record: LostRecord, path: str, identifier: str) -> bool:
    """Tell whether a volume's file may be the lost record.

    It goes by the id if that is known, since a volume can also hold another appliance's record with the same number.
    """
    if record.summary.id:
        return identifier == record.summary.id
    return path.endswith(f"/{record.number:08d}-{identifier}.json") and not correction_table.with_id(db, identifier)


def _listed(online: OnlineVolume, volume: Volume, tick: Tick) -> Iterator[tuple[str, str]]:
    paths = volume.paths(layout.corrections(online.name), tick)
    return ((path, match[1]) for path in paths if (match := _NAME.fullmatch(path)))


def _read(volume: Volume, path: str, tick: Tick) -> Correction | None:
    try:
        return Correction.decode(volume.head(path, journal.MAX_BYTES, tick) or b"")
    except DamagedFileError:
        return None
