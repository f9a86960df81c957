"""Storage commitment as SCU (PS3.4 J.3): the last part of a send, for the stations that are set up for it."""

import sqlite3
import time
from functools import partial

from appliance.archive.database.tables import instance_table
from appliance.encoding.dataset.attributes import Attributes, items_of, new_uid, text_of
from appliance.jobs import items, queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.kinds import delete_committed
from appliance.jobs.queue import Job, Next, Verdict
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.conversation import Conversation
from appliance.wire.dimse import Command, Operation, request
from appliance.wire.status import Status

COMMITMENT, COMMITMENT_INSTANCE = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
STAY_S = 10  # On the association that asked, for a report that comes there.
_ASKED = "asked"  # In the job's detail: the Transaction UID of the last request that the station has accepted.


def ask(attempt: Attempt, station: Station) -> Verdict:
    job, token = attempt.job, new_uid()
    with attempt.saving() as db:
        files = {item: instance_table.current_file(db, item.uid) for item in items.uncommitted(db, job.id)}
        for item, file in files.items():
            if not station.commit:
                queue.finish_item(db, job.id, item)
            elif not file:
                items.fail(db, job.id, item, "it left the archive before the station committed to it")
        if not station.commit or not any(files.values()):
            return Verdict(Next.DONE)
        queue.set_token(db, job, token)  # Before we ask, since the report can overtake the answer.
    asked: Attributes = {
        "TransactionUID": token,
        "ReferencedSOPSequence": [
            reference(file.sop_class_uid, file.sop_instance_uid) for file in files.values() if file
        ],
    }
    status = None
    try:
        with conversation.call(station, attempt.settings, COMMITMENT, attempt.checkpoint) as peer:
            peer.on_request = partial(_take_report, attempt, peer)
            action = request(Operation.N_ACTION, COMMITMENT, COMMITMENT_INSTANCE) | {"ActionTypeID": "1"}
            if status := peer.ask(action, asked).status:
                return Verdict(Next.AGAIN, f"it answered the request for commitment with {status:04X}")
            _stay(attempt, peer, token)
    finally:
        if status != Status.SUCCESS:
            attempt.note(queue.set_token, job, None)
    attempt.note(_add_detail, job, _ASKED, token)
    return Verdict(Next.LATER, "waiting for its commitment", attempt.settings.commitment_timeout_s, token)


def give_up_waiting(attempt: Attempt) -> Verdict:
    """Stop waiting for a commitment report, so that the next try asks again.

    Either the time is up, or a crash has left it open whether we asked.
    """
    attempt.note(queue.set_token, attempt.job, None)
    if attempt.detail().get(_ASKED) != attempt.job.token:
        return Verdict(Next.LATER)
    return Verdict(Next.AGAIN, "no commitment came in time; check that it knows our AE title, address and port")


def settle(db: sqlite3.Connection, report: Attributes, settings: Settings, reporter: Station | None = None) -> bool:
    """Apply a commitment report to the job that waits for it. Return False if no job does.

    Instances that it does not list as committed are sent again. `reporter` is the station that the report is known to
    come from: nothing is deleted on the word of another.
    """
    if not (job := queue.with_token(db, text_of(report, "TransactionUID"))):
        return False
    failures = items_of(report, "FailedSOPSequence")
    committed = {text_of(one, "ReferencedSOPInstanceUID") for one in items_of(report, "ReferencedSOPSequence")}
    committed -= {text_of(one, "ReferencedSOPInstanceUID") for one in failures}
    asked = items.uncommitted(db, job.id)
    for item in asked:
        if item.uid in committed:
            queue.finish_item(db, job.id, item)
        else:
            items.mark_sent(db, job.id, item, sent=False)
    queue.set_token(db, job, None)
    done = [item for item in asked if item.uid in committed]
    if done and reporter and reporter.has_title(job.station) and reporter.delete_committed:
        delete_committed.add(db, job, done, settings)
    if count := len(asked) - len(done):
        queue.conclude(db, job.id, Verdict(Next.AGAIN, f"it did not commit to {count} of {len(asked)}"), settings)
    else:
        queue.wake(db, job)
    return True


def note_warning(db: sqlite3.Connection, job: Job) -> None:
    """Record that the station has answered one of a send's instances with a warning."""
    _add_detail(db, job, delete_committed.WARNED, True)


def reference(sop_class: str, uid: str) -> Attributes:
    return {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": uid}


def _add_detail(db: sqlite3.Connection, job: Job, key: str, value: object) -> None:
    if queue.if_open(db, job.id):
        queue.set_detail(db, job.id, queue.detail(db, job) | {key: value})


def _stay(attempt: Attempt, peer: Conversation, token: str) -> None:
    deadline = time.monotonic() + STAY_S
    while time.monotonic() < deadline and peer.listen(0.25):
        with attempt.partition.reading() as db:
            if not queue.with_token(db, token):
                return


def _take_report(attempt: Attempt, peer: Conversation, command: Command) -> None:
    report, status = peer.read(command), Status.UNRECOGNIZED_OPERATION
    if command.operation == Operation.N_EVENT_REPORT:
        with attempt.saving() as db:
            is_awaited = settle(db, report, attempt.settings, attempt.station())
        status = Status.SUCCESS if is_awaited else Status.INVALID_ARGUMENT_VALUE
    peer.respond(command, status)
