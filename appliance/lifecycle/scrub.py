"""Find damage by reading every stored copy again. The damage is recorded here, and `copying` repairs it."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance.archive.database.tables import copy_table, instance_table, stock_table, totals_table, volume_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.partitions.maintenance import Problem, Progress, Report
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers import stubbing
from appliance.archive.tiers.copying import UNREADABLE, copy_study
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import ArchivedError, Tick
from appliance.lifecycle import leftovers

log = logging.getLogger(__name__)

_STEP = 200


@dataclass(frozen=True)
class HeldCopy:
    """One copy of a file, on the data disk or on a volume."""

    file: StoredFile
    path: str  # On a volume.


def places(storage: TieredStorage) -> list[str]:
    """List the places that can be scrubbed now: the data disk, and the volumes that are attached."""
    return [ONLINE, *filter(storage.is_present, storage.volumes())]


def held_after(db: sqlite3.Connection, place: str, after: int) -> list[HeldCopy]:
    if place == ONLINE:
        return [HeldCopy(file, "") for file in instance_table.online_after(db, after, _STEP)]
    return [HeldCopy(file, path) for file, path in copy_table.on_volume_after(db, place, after, _STEP)]


def all_held(online: OnlineVolume, place: str) -> Iterator[HeldCopy]:
    """Yield every copy in a place. It reads in short snapshots, or the index's log could not be trimmed for hours."""
    after = 0
    while True:
        with online.partition().reading() as db:
            if not (some := held_after(db, place, after)):
                return
        yield from some
        after = some[-1].file.number


def examine(
    storage: TieredStorage, place: str, held: HeldCopy, tick: Tick, pace: Tick | None = None
) -> DamagedFileError | None:
    """Verify one copy, and record and return its damage if it has any. Raises VolumeError, or its ArchivedError."""
    file = held.file
    try:
        if place != ONLINE:
            storage.check_copy(place, held.path, file, tick, pace=pace)
        else:
            storage.partition.files.check_on_disk(file, pace or tick)
    except DamagedFileError as error:
        return error if storage.note_damage(file, place, error) else None
    if place != ONLINE:
        _complete_stub(storage, file, tick)
    return None


def _complete_stub(storage: TieredStorage, file: StoredFile, tick: Tick) -> None:
    """Rebuild a file's stub file if it is lost, or came from a volume's files and so has no icon."""
    with storage.partition.reading() as db:
        if not copy_table.is_away(db, file.number):
            return
    if not (stub := stubs.read_if_sound(storage.partition.files.stub(file.number))) or stub.icon is None:
        with suppress(*UNREADABLE):
            stubbing.save(storage.partition, file.number, stubbing.make(storage, file, tick))


def in_one_go(storage: TieredStorage, tick: Tick, progress: Progress) -> tuple[int, int]:
    """Scrub every place now, then make the repairs. Return how many copies were read, and how many were damaged."""
    read = found = 0
    with storage.partition.changing() as db:
        last = totals_table.get(db).last_file
        stock_table.retry_obstacles(db)
    for place in places(storage):
        for held in all_held(storage.online, place):
            with suppress(ArchivedError):
                found += bool(examine(storage, place, held, tick))
                read += 1
            progress(min(held.file.number, last), last)
        with storage.partition.changing() as db:
            volume_table.note_scrub_finished(db, place)
    while True:
        with storage.partition.reading() as db:
            if (study := stock_table.next_to_copy(db, None)) is None:
                return read, found
        copy_study(storage, study, tick)


def verify_volumes(storage: TieredStorage, tick: Tick, progress: Progress) -> Report:
    """Check the attached volumes' copies, and look for unknown files. Damage is noted, and nothing is repaired."""
    report, damaged = Report(), []
    with storage.partition.reading() as db:
        last = totals_table.get(db).last_file
    for volume in (storage.volumes()[place] for place in places(storage)[1:]):
        for held in all_held(storage.online, volume.id):
            report.files += 1
            try:
                storage.check_copy(volume.id, held.path, held.file, tick)
            except ArchivedError:  # Like a copy on the shelf, it is neither read nor a problem.
                report.files -= 1
            except DamagedFileError as error:
                report.problems.append(Problem(f"{volume.name}:{held.path}", held.file.sop_instance_uid, str(error)))
                damaged.append((held.file, volume.id, error))
            progress(min(held.file.number, last), last)
        report.problems += [one.problem(volume) for one in leftovers.find(storage.online, volume, tick)]
    for file, place, fault in damaged:
        storage.note_damage(file, place, fault)
    return report


def note_online_problems(storage: TieredStorage, problems: Iterable[Problem], tick: Tick) -> None:
    """Record the damaged files among what `verify` found on the data disk, and log the rest."""
    files = storage.partition.files
    for problem in problems:
        versions = []
        if problem.sop_instance_uid:
            with storage.partition.reading() as db:
                number = files.number_of(Path(problem.file))
                versions = instance_table.files_between(db, number, number)
        if not any(examine(storage, ONLINE, HeldCopy(file, ""), tick) for file in versions):
            log.error("%s: %s", problem.file, problem.problem)
