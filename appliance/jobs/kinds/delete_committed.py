"""The job that deletes what a station with `--delete-committed` has committed to. It goes to the bin.

A commitment names only UIDs, and a station that had a UID already may have kept what it had. So an instance is deleted
only if it has never been here in another form, and the station has taken it without a warning.
"""

import logging
import sqlite3
from collections import Counter
from collections.abc import Collection, Sequence

from appliance.archive.attributes.keys import Level
from appliance.archive.correction_records import correction_table, journal
from appliance.archive.corrections.editor import CorrectionEditor
from appliance.archive.database.tables import instance_table, study_table
from appliance.archive.files import StoredFile
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.jobs import items, queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.items import Item
from appliance.jobs.queue import Job, Kind, Next, Verdict
from appliance.scu.priority import Priority
from appliance.settings.stations import find_destination
from appliance.settings.values import Settings

log = logging.getLogger(__name__)

WARNED = "warned"  # In the detail of a send, and of this job: the station has answered a C-STORE with a warning.
_RELIED_ON = "relied_on"  # Likewise: the station has asked for our commitment, and so may delete its own copy.


class _NeededError(Exception):
    """Another job has to finish first."""


def add(db: sqlite3.Connection, send: Job, committed: Sequence[Item], settings: Settings) -> None:
    """Queue the deletion, in the transaction that takes the station's report."""
    detail = {flag: bool(queue.detail(db, send).get(flag)) for flag in (WARNED, _RELIED_ON)}
    kind, wait_s = Kind.DELETE_COMMITTED, settings.keep_committed_s
    job = queue.add(db, kind, send.station, send.subject, priority=Priority.LOW, wait_s=wait_s, detail=detail)
    queue.add_items(db, job, committed)


def note_request(db: sqlite3.Connection, station: str, uids: Collection[str]) -> None:
    """Keep what a station asks us to commit to from being deleted on its own commitment, or neither would have it."""
    queue.flag_open_jobs(db, station, (Kind.SEND, Kind.DELETE_COMMITTED), uids, _RELIED_ON)


def run(attempt: Attempt) -> Verdict:
    job, kept = attempt.job, Counter[str]()
    with attempt.partition.reading() as db:
        committed = items.waiting(db, job.id)
        rows = study_table.rows_of(db, job.subject)
    try:
        deleted = sum(_delete(attempt, row, committed) for row in rows)
    except _NeededError as error:
        return Verdict(Next.LATER, str(error), attempt.settings.retry_interval_s)
    with attempt.saving() as db:
        for_all = _reason_to_keep_all(attempt, db)
        for item in committed:
            if file := instance_table.current_file(db, item.uid):
                kept[for_all or _reason_to_keep(db, item, file) or "it is in no study"] += 1
        items.clear(db, job.id)
        queue.set_progress(db, job, deleted, len(committed))
    return Verdict(Next.DONE, "; ".join(f"{count} kept, since {reason}" for reason, count in kept.items()))


def _delete(attempt: Attempt, study_row: int, committed: Sequence[Item]) -> int:
    """Put in the bin what may go of one patient's part of the study, and return how many instances that is."""
    job, by_uid = attempt.job, {item.uid: item for item in committed}
    named: list[str] = []

    def choose(db: sqlite3.Connection) -> tuple[int, list[StoredFile]]:
        """The editor asks last under the partition's lock, so nothing changes between this answer and the deletion."""
        may_go = study_row in study_table.rows_of(db, job.subject) and not _reason_to_keep_all(attempt, db)
        files = [
            file
            for file in (instance_table.in_study_row(db, study_row) if may_go else ())
            if (item := by_uid.get(file.sop_instance_uid)) and not _reason_to_keep(db, item, file)
        ]
        if files and (other := _needed_by(db, job, committed)):
            raise _NeededError(f"waiting for job {other.id}, which needs these instances")
        named[:] = (file.sop_instance_uid for file in files)
        return study_row, files

    editor = CorrectionEditor(attempt.storage, ITSELF, journal.COMMITTED, job.station, attempt.checkpoint)
    if not (made := editor.delete(choose, Level.IMAGE, named)):
        return 0
    what = f"{len(named)} instances of study {job.subject} are deleted: correction {made.number}"
    log.warning("%s has committed to them, so %s", job.station, what)
    AuditLog(attempt.storage.directory).record(
        ITSELF, f"{attempt.settings.ae_title}, committed by {job.station}: {what}"
    )
    return len(named)


def _reason_to_keep_all(attempt: Attempt, db: sqlite3.Connection) -> str | None:
    job, configuration = attempt.job, attempt.partition.configuration()
    station = find_destination(configuration.stations, job.station)
    if not queue.if_open(db, job.id):
        return "the job was dropped"
    if not (station and station.commit and station.delete_committed):
        return "the station no longer has --delete-committed"
    if station.has_title(configuration.settings.ae_title):
        return "the station has our own AE title"
    if queue.detail(db, job).get(WARNED):
        return "the station has answered with a warning, and may have changed what it got"
    if queue.detail(db, job).get(_RELIED_ON):
        return "the station has asked us to commit to them, and may delete its own"
    if job.subject in configuration.pins:
        return "the study is pinned"
    if correction_table.was_ever_edited(db, job.subject):
        return "the study has been edited or moved"
    return None


def _reason_to_keep(db: sqlite3.Connection, item: Item, file: StoredFile) -> str | None:
    if file.number != item.position or len(instance_table.versions(db, item.uid)) > 1:
        return "it has been replaced"
    if correction_table.was_deleted(db, item.uid):
        return "it was deleted before, and has come again"
    return None


def _needed_by(db: sqlite3.Connection, job: Job, committed: Sequence[Item]) -> Job | None:
    """Return an open job that has yet to send or report on one of these instances, or to tell of their study."""
    notices = (Kind.CONTENT, Kind.AVAILABILITY)
    uids = [item.uid for item in committed]
    return queue.first_open_about(db, job.subject, notices, uids, (Kind.SEND, Kind.REPORT))
