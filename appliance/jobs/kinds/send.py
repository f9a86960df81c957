"""The job that sends instances to a station."""

import sqlite3
from collections.abc import Callable, Sequence
from datetime import datetime

from appliance.archive.attributes.keys import Keys, Level
from appliance.archive.attributes.matching import Rules
from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.search.query import Query
from appliance.archive.tiers.subjects import studies_of
from appliance.audit.events import AuditTrail, node
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.jobs import items, queue, recall
from appliance.jobs.attempt import Attempt
from appliance.jobs.items import Item
from appliance.jobs.kinds import commit
from appliance.jobs.queue import Next, Verdict
from appliance.scu.priority import Priority
from appliance.scu.transfer import FailureKind, Transfer
from appliance.settings.rules.routes import seconds_until_open
from appliance.settings.stations import Station
from appliance.wire.dimse import Command, is_out_of_resources, is_warning

_CLOCK_POLL_S = 600  # It may be set, or change to summer time.


def select(
    db: sqlite3.Connection, keys: Keys, wanted: Attributes, tick: Callable[[], None]
) -> tuple[int, dict[str, list[Item]]]:
    """Return the number of patients that match, and all their matching instances by study."""
    by_patient, studies = select_by_patient(db, keys, wanted, tick), dict[str, list[Item]]()
    for own in by_patient.values():
        for uid, instances in own.items():
            studies.setdefault(uid, []).extend(instances)
    return len(by_patient), studies


def select_by_patient(
    db: sqlite3.Connection, keys: Keys, wanted: Attributes, tick: Callable[[], None]
) -> dict[int, dict[str, list[Item]]]:
    """The instances that match, by their patient's row and their study. Each study is one job, and one association."""
    found: dict[int, dict[str, list[Item]]] = {}
    for patient, study, _, instance in Query(db, Level.IMAGE, wanted, keys, Rules()).matches(tick):
        uid = instance_table.file_in_row(db, instance.row).sop_instance_uid
        subject = text_of(study.attributes, "StudyInstanceUID") or uid
        found.setdefault(patient.row, {}).setdefault(subject, []).append(Item(uid, instance.row))
    return found


def run(attempt: Attempt) -> Verdict:
    job = attempt.job
    if job.token:
        return commit.give_up_waiting(attempt)
    with attempt.partition.reading() as db:
        waiting = items.waiting(db, job.id)
    if waiting and (wait_s := seconds_until_open(job.hours or "", datetime.now().time())):
        return Verdict(Next.LATER, f"it is sent from {job.hours}", min(wait_s, _CLOCK_POLL_S))
    station = attempt.station()
    return _send(attempt, station, waiting) or commit.ask(attempt, station)


def _send(attempt: Attempt, station: Station, waiting: Sequence[Item]) -> Verdict | None:
    with attempt.partition.reading() as db:
        files = {item: instance_table.current_file(db, item.uid) for item in waiting}
    for item in (item for item, file in files.items() if not file):
        attempt.note(items.fail, attempt.job.id, item, "it is no longer in the archive")
    progress = _Progress(attempt, station, waiting)
    fields: Attributes = {"Priority": Priority(attempt.job.priority).on_wire}
    stored = list(filter(None, files.values()))
    offline = recall.request_offline(attempt.storage, stored)
    at_hand = [one for one in stored if one not in offline]
    if attempt.job.hours is None:  # What a route sends has only just come.
        attempt.storage.note_use(stored)
    try:
        Transfer(station, attempt.settings, attempt.storage, progress, fields).run(at_hand)
    finally:
        _audit(attempt.storage.online, station, progress.sent, is_whole=len(progress.sent) == len(waiting))
    if offline and not progress.kind:
        return Verdict(Next.LATER, f"waiting for volume {min(offline.values())}", attempt.settings.retry_interval_s)
    return progress.kind


def _audit(online: OnlineVolume, station: Station, sent: Sequence[StoredFile], *, is_whole: bool) -> None:
    if (trail := AuditTrail(online.directory, online.settings_file)).is_on:
        receiver, failure = node(station.ae_title, station.host), "" if is_whole else "other instances were not sent"
        trail.sent(None, receiver, studies_of(online, sent), failure)


class _Progress:
    def __init__(self, attempt: Attempt, station: Station, waiting: Sequence[Item]) -> None:
        self.kind: Verdict | None = None
        self.sent: list[StoredFile] = []
        self._attempt, self._job = attempt, attempt.job.id
        self._items = {item.uid: item for item in waiting}
        self._on_success = items.mark_sent if station.commit else queue.finish_item

    def keep_alive(self) -> None:
        self._attempt.keep_alive()

    def checkpoint(self) -> None:
        self._attempt.checkpoint()

    def answered(self, file: StoredFile, response: Command) -> None:
        status = response.number("Status")
        if status is None:
            self.failed([file], "the peer gave no status", FailureKind.TEMPORARY)
        elif status == 0 or is_warning(status):
            self.sent.append(file)
            if status:
                self._attempt.note(commit.note_warning, self._attempt.job)
            self._attempt.note(self._on_success, self._job, self._items[file.sop_instance_uid])
        elif is_out_of_resources(status):
            self.failed([file], f"the peer is out of resources ({status:04X})", FailureKind.TEMPORARY)
        else:  # The peer's own comment may name the patient, so it is not kept.
            is_error = status >> 8 == 0xA9 or status >> 12 == 0xC  # PS3.4 table B.2-1.
            is_retried = is_error and self._attempt.settings.retry_store_errors
            kind = FailureKind.TEMPORARY if is_retried else FailureKind.PERMANENT
            self.failed([file], f"the peer answered {status:04X}", kind)

    def failed(self, files: list[StoredFile], cause: str, kind: FailureKind) -> None:
        if kind is not FailureKind.PERMANENT:
            self.kind = Verdict(Next.STATION_DOWN if kind is FailureKind.NO_ASSOCIATION else Next.AGAIN, cause)
            return
        for file in files:
            self._attempt.note(items.fail, self._job, self._items[file.sop_instance_uid], cause)
