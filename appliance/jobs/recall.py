"""Queue the jobs that bring studies online or release them. A recall that waits for a volume is a media request."""

import sqlite3
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from appliance.deferred import deferred_imports
from appliance.jobs import queue
from appliance.jobs.queue import Kind
from appliance.scu.priority import Priority

with deferred_imports():
    from appliance.archive.database.tables import archived_table, study_table

if TYPE_CHECKING:
    from appliance.archive.files import StoredFile
    from appliance.archive.tiers.tiered_storage import TieredStorage

LANE = "(volumes)"  # In the place of a station.


@dataclass(frozen=True)
class MediaRequest:
    """A request to the operator to attach a volume that a recall is waiting for."""

    volume: str
    study: str
    job: int
    since: str
    archived: int = 0  # The files that the volume has in an archive class, and that its server has to restore.


def ask(db: sqlite3.Connection, kind: Kind, study: str, priority: Priority = Priority.NORMAL) -> int:
    """Queue a recall or a release of a study, and return the job's number.

    A pending job of the same kind is reused, and one of the opposite kind is dropped.
    """
    for job in queue.pending_for(db, LANE, study):
        if job.kind == kind:
            queue.wake(db, job, priority)
            return job.id
        queue.drop(db, job, f"a {kind} of the same study")
    return queue.add(db, kind, LANE, study, priority=priority)


def request_offline(
    storage: "TieredStorage", files: Iterable["StoredFile"], priority: Priority = Priority.NORMAL
) -> dict["StoredFile", str]:
    """Queue recalls for the files that are offline, and return those files with their volumes' names."""
    if offline := storage.offline(files):
        with suppress(sqlite3.Error, OSError), storage.partition.changing() as db:  # The requester is told anyway.
            for name in sorted(set(offline.values())):
                for study in study_table.uids_of(db, (file for file in offline if offline[file] == name)):
                    job = queue.get(db, ask(db, Kind.RECALL, study, priority))
                    note_volumes(db, job.id, [*queue.detail(db, job).get("volumes", ()), name])
    return offline


def cure(storage: "TieredStorage", names: Collection[str]) -> str:
    """Say what the operator has to do for the offline files on these volumes."""
    there = {volume.name for volume in storage.volumes().values() if volume.name in names and not volume.absence()}
    steps = [f"run `volume unarchive {name}`" for name in sorted(there)]
    if absent := sorted(set(names) - there):
        steps.insert(0, f"attach volume {' and '.join(absent)}")
    return " and ".join(steps)


def note_volumes(db: sqlite3.Connection, job: int, names: Iterable[str]) -> None:
    queue.set_detail(db, job, {"volumes": sorted(set(names))})


def media_requests(db: sqlite3.Connection) -> list[MediaRequest]:
    return [
        MediaRequest(name, job.subject, job.id, job.created, len(archived_table.needed_for(db, job.subject, name)))
        for job in queue.pending_for(db, LANE)
        for name in queue.detail(db, job).get("volumes", ())
    ]
