"""Storage commitment as SCP (PS3.4 J.3.3): read the instances back, and tell the requester."""

import logging
import sqlite3
import time
from collections.abc import Collection, Mapping, Sequence, Set
from concurrent import futures
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path

from appliance.archive.database.tables import damage_table, instance_table, study_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.partitions import maintenance
from appliance.archive.tiers import copying
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset import attributes
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.syntaxes import layout_of
from appliance.jobs import items, queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.items import Item
from appliance.jobs.kinds import delete_committed
from appliance.jobs.kinds.commit import COMMITMENT, COMMITMENT_INSTANCE, reference
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.scu.priority import Priority
from appliance.settings.stations import find_destination
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.dimse import Operation, request
from appliance.wire.negotiation import Roles
from appliance.wire.outbound import CallError

log = logging.getLogger(__name__)

_GRACE_S = 0.5  # Many requesters release as soon as they have our answer. A report must not cross that.
_RECHECK_S = 1


class Reason(IntEnum):
    """Failure Reason, PS3.3 C.14.1.1."""

    PROCESSING_FAILURE = 0x0110
    NO_SUCH_INSTANCE = 0x0112
    CLASS_INSTANCE_CONFLICT = 0x0119
    RESOURCE_LIMITATION = 0x0213


@dataclass(frozen=True)
class Request:
    """A station's request for storage commitment."""

    transaction: str
    called: str  # Our title as the requester spelt it.
    references: Sequence[tuple[str, str]]  # SOP class and instance.


def add(db: sqlite3.Connection, station: str, asked: Request, settings: Settings) -> int:
    number = queue.add(
        db,
        Kind.REPORT,
        station,
        asked.transaction,
        priority=Priority.HIGH,
        wait_s=_GRACE_S,
        lasts_s=3600 * settings.commitment_expiry_h,
        detail={"called": asked.called, "references": asked.references, "asked_at": time.time()},
    )
    queue.add_items(db, number, (Item(uid, at) for at, (_, uid) in enumerate(asked.references)))
    delete_committed.note_request(db, station, [uid for _, uid in asked.references])
    return number


def run(attempt: Attempt) -> Verdict:
    detail = attempt.detail()
    asked = Request(attempt.job.subject, detail["called"], detail["references"])
    with attempt.partition.reading() as db:
        files = {uid: file for _, uid in asked.references if (file := instance_table.current_file(db, uid))}
    missing, waited_s = sum(uid not in files for _, uid in asked.references), time.time() - detail["asked_at"]
    if missing and 0 <= waited_s < attempt.settings.commitment_wait_s:
        return Verdict(Next.LATER, f"waiting for {missing} instances that may be on their way", _RECHECK_S)
    uncopied, obstacle = _copy_out(attempt, files.values()) if attempt.settings.commitment_needs_copy else (set(), "")
    # The other half of its time is left for the report to arrive.
    if uncopied and waited_s < 3600 * attempt.settings.commitment_expiry_h / 2:
        return Verdict(Next.LATER, f"waiting for copies: {obstacle}", attempt.settings.retry_interval_s)

    report, failures = _examine(attempt, asked, detail["asked_at"], files, uncopied)
    event = request(Operation.N_EVENT_REPORT, COMMITMENT, COMMITMENT_INSTANCE) | {
        "EventTypeID": "2" if failures else "1"
    }
    if not _tell_on_its_association(attempt, event, report):
        if not (station := find_destination(attempt.configuration.stations, attempt.job.station)):
            name = attempt.job.station
            raise CallError(f"it has left, and cannot be called back; run `station add {name} HOST PORT`")
        settings, roles = replace(attempt.settings, ae_title=asked.called), Roles(scu=False, scp=True)
        with conversation.call(station, settings, COMMITMENT, attempt.checkpoint, roles=roles) as peer:
            if status := peer.ask(event, report).status:
                return Verdict(Next.AGAIN, f"it answered the report with {status:04X}")
    attempt.note(items.clear, attempt.job.id)
    return Verdict(Next.DONE, f"{failures} not committed" if failures else "")


def _copy_out(attempt: Attempt, files: Collection[StoredFile]) -> tuple[set[StoredFile], str]:
    """Copy to the volumes the studies whose files lack copies. Return the sound files that still do, and why."""
    storage, obstacle = attempt.storage, "there is no volume"

    def short() -> set[StoredFile]:
        with attempt.partition.reading() as db:
            lacking = (one for one in files if not copying.has_its_copies(storage, db, one))
            return {one for one in lacking if not damage_table.is_damaged(db, one.number, ONLINE)}

    with attempt.partition.reading() as db:
        studies = study_table.uids_of(db, short())
    for study in studies:
        obstacle = copying.copy_study(storage, study, attempt.checkpoint).obstacle or obstacle
    return short(), obstacle


def _examine(
    attempt: Attempt, asked: Request, asked_at: float, files: Mapping[str, StoredFile], uncopied: Set[StoredFile]
) -> tuple[Attributes, int]:
    """Check each referenced instance, and return the commitment report and its number of failures.

    What an earlier try read back is read again only if its file has changed: the requester may be off for days.
    """
    with attempt.partition.reading() as db:
        unread = {item.uid: item for item in items.waiting(db, attempt.job.id)}
    store, committed, failed = attempt.partition.files, list[Attributes](), list[Attributes]()
    for sop_class, uid in asked.references:
        attempt.checkpoint()
        reason = None
        if not (file := files.get(uid)):
            reason = Reason.NO_SUCH_INSTANCE
        elif file.sop_class_uid != sop_class:
            reason = Reason.CLASS_INSTANCE_CONFLICT
        elif file in uncopied:
            reason = Reason.RESOURCE_LIMITATION
        elif not (
            (uid not in unread and _is_older(store.path(file.number), asked_at))
            or reads_back(attempt.storage, file, attempt.checkpoint)
        ):
            reason = Reason.PROCESSING_FAILURE
        elif uid in unread:
            attempt.note(queue.finish_item, attempt.job.id, unread[uid])
        if reason:
            failed.append(reference(sop_class, uid) | {"FailureReason": str(reason.value)})
        else:
            committed.append(reference(sop_class, uid))
    report: Attributes = {"TransactionUID": asked.transaction, "RetrieveAETitle": asked.called}
    report |= {key: one for key, one in (("ReferencedSOPSequence", committed), ("FailedSOPSequence", failed)) if one}
    return report, len(failed)


def reads_back(storage: TieredStorage, file: StoredFile, tick: Tick) -> bool:
    """Tell whether a file can be read back intact, from the data disk or else from a volume."""
    if not (fault := maintenance.fault_of(storage.partition.files, file, tick)):
        return True
    storage.note_damage(file, ONLINE, DamagedFileError(fault))
    try:
        storage.read_back(file, tick)
    except copying.UNREADABLE as error:
        if successor := storage.successor(file):
            return reads_back(storage, successor, tick)
        log.error("instance %s cannot be read back, and is not committed: %s", file.sop_instance_uid, error)
        return False
    return True


def _is_older(path: Path, moment: float) -> bool:
    try:
        return path.stat().st_ctime < moment
    except OSError:
        return False


def _tell_on_its_association(attempt: Attempt, event: Attributes, report: Attributes) -> bool:
    if not (line := attempt.requesters.take(attempt.job.id)):
        return False
    association, context_id = line
    data = attributes.encode(report, layout_of(association.contexts[context_id].syntax))
    answer = association.outbox.post(context_id, event, data)
    deadline = time.monotonic() + attempt.settings.request_timeout_s
    while not futures.wait([answer], 0.25).done:
        attempt.checkpoint()
        if time.monotonic() > deadline:
            association.outbox.close()  # It does not listen there, so the next reports need not try.
    response = answer.result()
    return response is not None and response.status == 0
