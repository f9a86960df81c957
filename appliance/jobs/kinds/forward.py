"""The jobs that tell a station of a performed procedure step: by one of its messages, or by a notification."""

import base64
import io
import sqlite3

from appliance.archive.workflow import steps
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.syntaxes import EXPLICIT, IMPLICIT, layout_of
from appliance.encoding.dataset.transcode import ConversionError, transcode
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_out_of_resources, is_warning, request
from appliance.wire.negotiation import Roles
from appliance.wire.status import Status

PERFORMED_STEP = "1.2.840.10008.3.1.2.3.3"
STEP_RETRIEVE = "1.2.840.10008.3.1.2.3.4"
STEP_NOTIFICATION = "1.2.840.10008.3.1.2.3.5"
FINISHED_ERROR_ID = 0xA710  # PS3.4 table F.7.2-2.
# PS3.4 table F.9.2-1: the event for each new status, and that for any other change.
STATUS_EVENTS, UPDATED_EVENT = {"IN PROGRESS": 1, "COMPLETED": 2, "DISCONTINUED": 3}, 4


def add(db: sqlite3.Connection, station: str, uid: str, operation: Operation, syntax: str, data: bytes) -> int:
    detail = {"operation": operation, "syntax": syntax, "data": base64.b64encode(data).decode()}
    return queue.add(db, Kind.STEP, station, uid, detail=detail)


def add_whole(db: sqlite3.Connection, station: str, step: steps.Step, settings: Settings) -> list[int]:
    """Queue the two messages that bring a station up to date with a step, whatever it has of that already."""
    messages = {Operation.N_CREATE: step.as_created(), Operation.N_SET: step.as_set()}
    return [add(db, station, step.uid, key, EXPLICIT, _encoded(values, settings)) for key, values in messages.items()]


def add_notification(db: sqlite3.Connection, station: str, uid: str, event: int) -> None:
    queue.add(db, Kind.STEP_EVENT, station, uid, detail={"event": event})


def run(attempt: Attempt) -> Verdict:
    detail = attempt.detail()
    operation, syntax, data = Operation(detail["operation"]), detail["syntax"], base64.b64decode(detail["data"])
    offers = [(one,) for one in dict.fromkeys((syntax, IMPLICIT))]
    with conversation.call(attempt.station(), attempt.settings, PERFORMED_STEP, attempt.checkpoint, offers) as peer:
        if peer.syntax != syntax:
            try:
                transcode(Source(data), layout_of(syntax), converted := io.BytesIO(), layout_of(peer.syntax))
            except ConversionError as error:
                return Verdict(Next.FAILED, f"it takes only implicit VR, and the message cannot be converted: {error}")
            data = converted.getvalue()
        response = peer.ask(request(operation, PERFORMED_STEP, attempt.job.subject), data)
    status = response.status
    if not status or is_warning(status):
        return Verdict(Next.DONE)
    # What a message that is repeated after a crash is told.
    if (status, operation) == (Status.DUPLICATE_INSTANCE, Operation.N_CREATE) or response.number(
        "ErrorID"
    ) == FINISHED_ERROR_ID:
        return Verdict(Next.DONE, "it had this already")
    attempt.note(queue.set_detail, attempt.job.id, detail | {queue.REFUSALS: detail.get(queue.REFUSALS, 0) + 1})
    return _refused(attempt, status)


def run_notification(attempt: Attempt) -> Verdict:
    """Send an event of PS3.4 F.9. It has no attributes: the station asks for those by N-GET."""
    command = request(Operation.N_EVENT_REPORT, STEP_NOTIFICATION, attempt.job.subject)
    command["EventTypeID"] = str(attempt.detail()["event"])
    station, roles = attempt.station(), Roles(scu=False, scp=True)
    with conversation.call(station, attempt.settings, STEP_NOTIFICATION, attempt.checkpoint, roles=roles) as peer:
        status = peer.ask(command, None).status
    return Verdict(Next.DONE) if not status or is_warning(status) else _refused(attempt, status)


def _refused(attempt: Attempt, status: int) -> Verdict:
    is_temporary = is_out_of_resources(status) or status == Status.PROCESSING_FAILURE
    is_retried = is_temporary or attempt.settings.retry_step_errors
    return Verdict(Next.AGAIN if is_retried else Next.FAILED, f"it answered {status:04X}")


def _encoded(values: Attributes, settings: Settings) -> bytes:
    charset = charsets.for_answer(attributes.texts(values), charsets.DEFAULT, settings.site_charset)
    declared: Attributes = {"SpecificCharacterSet": charset.term} if charset.term else {}
    return attributes.encode(values | declared, layout_of(EXPLICIT), charset)
