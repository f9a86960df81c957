"""Find damage by reading every stored copy again. The damage is recorded here, and `copying` repairs it."""

import json
import logging
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance.archive.database import copies, index
from appliance.archive.database.copies import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.partitions import maintenance
from appliance.archive.partitions.maintenance import Problem, Progress, Report
from appliance.archive.tiers import stubbing, study_states
from appliance.archive.tiers.copying import UNREADABLE, copy_study
from appliance.archive.tiers.damage import STUDY_UID
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.lifecycle import leftovers

log = logging.getLogger(__name__)

_STEP = 200
_HAS_GOOD_COPY = """EXISTS (SELECT 1 FROM sound_copies WHERE file = d.file) OR NOT (
    d.file IN (SELECT file FROM away) OR EXISTS (SELECT 1 FROM damage WHERE file = d.file AND volume = ''))"""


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
        online = "SELECT id, '' FROM {} WHERE id > :after AND id NOT IN (SELECT file FROM away)"
        first = f"{online.format('instances')} UNION {online.format('earlier_versions')}"
    else:
        first = "SELECT file, path FROM copies WHERE +volume = :place AND file > :after"
    rows = db.execute(f"{first} ORDER BY 1 LIMIT {_STEP}", {"place": place, "after": after}).fetchall()
    return [HeldCopy(file, path) for number, path in rows for file in index.files_between(db, number, number)]


def all_held(storage: TieredStorage, place: str) -> Iterator[HeldCopy]:
    """Yield every copy in a place. It reads in short snapshots, or the index's log could not be trimmed for hours."""
    after = 0
    while True:
        with storage.partition.reading() as db:
            if not (some := held_after(db, place, after)):
                return
        yield from some
        after = some[-1].file.number


def examine(
    storage: TieredStorage, place: str, held: HeldCopy, tick: Tick, pace: Tick | None = None
) -> DamagedFileError | None:
    """Verify one copy, and record and return its damage if it has any. Raises VolumeError."""
    file = held.file
    try:
        if place != ONLINE:
            storage.volumes()[place].check(held.path, file, tick, pace=pace)
        elif fault := maintenance.fault_of(storage.partition.files, file, pace or tick):
            raise DamagedFileError(fault)
    except DamagedFileError as error:
        return error if storage.note_damage(file, place, error) else None
    if place != ONLINE:
        _complete_stub(storage, file, tick)
    return None


def _complete_stub(storage: TieredStorage, file: StoredFile, tick: Tick) -> None:
    """Rebuild a file's stub file if it is lost, or came from a volume's files and so has no icon."""
    with storage.partition.reading() as db:
        if not copies.is_away(db, file.number):
            return
    if not (stub := stubs.read_if_sound(storage.partition.files.stub(file.number))) or stub.icon is None:
        with suppress(*UNREADABLE):
            stubbing.save(storage, file.number, stubbing.make(storage, file, tick))


def in_one_go(storage: TieredStorage, tick: Tick, progress: Progress) -> tuple[int, int]:
    """Scrub every place now, then make the repairs. Return how many copies were read, and how many were damaged."""
    read = found = 0
    with storage.partition.changing() as db:
        last = index.totals(db).last_file
        study_states.retry_obstacles(db)
    for place in places(storage):
        for held in all_held(storage, place):
            found += bool(examine(storage, place, held, tick))
            read += 1
            progress(min(held.file.number, last), last)
        with storage.partition.changing() as db:
            note_finished(db, place)
    while True:
        with storage.partition.reading() as db:
            if (study := study_states.next_to_copy(db, None)) is None:
                return read, found
        copy_study(storage, study, tick)


def note_finished(db: sqlite3.Connection, place: str) -> None:
    db.execute("UPDATE volumes SET scrub_after = 0, scrubbed = ? WHERE id = ?", (time.time(), place))


def verify_volumes(storage: TieredStorage, tick: Tick, progress: Progress) -> Report:
    """Check the attached volumes' copies, and look for unknown files. Damage is noted, and nothing is repaired."""
    report, damaged = Report(), []
    with storage.partition.reading() as db:
        last = index.totals(db).last_file
    for volume in (storage.volumes()[place] for place in places(storage)[1:]):
        for held in all_held(storage, volume.id):
            report.files += 1
            try:
                volume.check(held.path, held.file, tick)
            except DamagedFileError as error:
                report.problems.append(Problem(f"{volume.name}:{held.path}", held.file.sop_instance_uid, str(error)))
                damaged.append((held.file, volume.id, error))
            progress(min(held.file.number, last), last)
        report.problems += [one.problem(volume) for one in leftovers.find(storage, volume, tick)]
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
                versions = index.files_between(db, number, number)
        if not any(examine(storage, ONLINE, HeldCopy(file, ""), tick) for file in versions):
            log.error("%s: %s", problem.file, problem.problem)


@dataclass(frozen=True)
class Damage:
    sop_instance_uid: str
    where: str
    fault: str
    has_good_copy: bool
    study_uid: str = ""


def damage(db: sqlite3.Connection, limit: int, files: Sequence[int] | None = None) -> list[Damage]:
    """List the damaged copies that are not yet repaired, and the files that have lost their last volume.

    `files` narrows the list to those file numbers.
    """
    rows = db.execute(
        f"""SELECT coalesce(i.uid, e.uid), iif(d.volume = '', 'online', v.name), d.fault, {_HAS_GOOD_COPY}, {STUDY_UID}
        FROM damage d LEFT JOIN volumes v ON v.id = d.volume LEFT JOIN instances i ON i.id = d.file
        LEFT JOIN earlier_versions e ON e.id = d.file
        WHERE :files = 'null' OR d.file IN (SELECT value FROM json_each(:files)) ORDER BY 4, d.file LIMIT :limit""",
        {"files": json.dumps(files), "limit": limit},
    )
    return [Damage(uid, where, fault, bool(has_good_copy), study) for uid, where, fault, has_good_copy, study in rows]


def count_damage(db: sqlite3.Connection) -> tuple[int, int]:
    """Count the damaged files that have no good copy, and those that wait for a repair."""
    counts = dict(db.execute(f"SELECT {_HAS_GOOD_COPY}, count(DISTINCT file) FROM damage d GROUP BY 1"))
    return counts.get(0, 0), counts.get(1, 0)
