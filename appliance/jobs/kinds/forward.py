"""The job that passes on one message of a performed procedure step, as it was received."""

import base64
import io
import sqlite3

from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.syntaxes import IMPLICIT, layout_of
from appliance.encoding.dataset.transcode import ConversionError, transcode
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_out_of_resources, is_warning, request
from appliance.wire.status import Status

PERFORMED_STEP = "1.2.840.10008.3.1.2.3.3"
FINISHED_ERROR_ID = 0xA710  # PS3.4 table F.7.2-2.


def add(db: sqlite3.Connection, station: str, uid: str, operation: Operation, syntax: str, data: bytes) -> None:
    detail = {"operation": operation, "syntax": syntax, "data": base64.b64encode(data).decode()}
    queue.add(db, Kind.STEP, station, uid, detail=detail)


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
    is_temporary = is_out_of_resources(status) or status == Status.PROCESSING_FAILURE
    return Verdict(Next.AGAIN if is_temporary else Next.FAILED, f"it answered {status:04X}")
