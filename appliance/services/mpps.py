"""Modality Performed Procedure Step (PS3.4 F.7), and its retrieval (F.8)."""

import logging
import sqlite3

from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.workflow import entries, steps, worklist
from appliance.archive.workflow.steps import STATUS
from appliance.encoding.dataset.attributes import Attributes, encode, items_of, new_uid, text_of
from appliance.jobs.kinds import forward
from appliance.services import n_get
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.settings.stations import same_title
from appliance.wire.dimse import Operation
from appliance.wire.status import Status

log = logging.getLogger(__name__)

IN_PROGRESS = "IN PROGRESS"
# What each status makes of the worklist entry's Scheduled Procedure Step Status.
_PROGRESS = {IN_PROGRESS: entries.STARTED, "COMPLETED": entries.COMPLETED, "DISCONTINUED": entries.DISCONTINUED}


def create(exchange: Exchange, volume: OnlineVolume) -> None:
    uid = exchange.command.sop_instance or new_uid()
    data, values = exchange.read_message()
    if STATUS not in values:
        raise RefusedError(Status.MISSING_ATTRIBUTE, "a new step needs its Performed Procedure Step Status")
    if _status(values) != IN_PROGRESS:
        raise RefusedError(Status.INVALID_ATTRIBUTE_VALUE, f"a new step must be {IN_PROGRESS}")
    with volume.partition().changing() as db:
        if steps.get(db, uid):
            raise RefusedError(Status.DUPLICATE_INSTANCE, "a step with this UID exists")
        _record(db, exchange, uid, _kept(values), data, is_new_status=True)
    exchange.respond(Status.SUCCESS, fields={"AffectedSOPInstanceUID": uid})


def update(exchange: Exchange, volume: OnlineVolume) -> None:
    uid = exchange.command.sop_instance
    data, values = exchange.read_message()
    with volume.partition().changing() as db:
        if not (step := steps.get(db, uid)):
            raise RefusedError(Status.NO_SUCH_INSTANCE, "no step has this UID")
        if step.status != IN_PROGRESS:
            reason = "Performed Procedure Step Object may no longer be updated"
            raise RefusedError(Status.PROCESSING_FAILURE, reason, {"ErrorID": str(forward.FINISHED_ERROR_ID)})
        if _status(values) not in ("", *_PROGRESS):
            raise RefusedError(Status.INVALID_ATTRIBUTE_VALUE, f"the status must be one of {', '.join(_PROGRESS)}")
        # A message that changes nothing goes no further, or it could circle among archives for ever.
        if (changed := step.attributes | _kept(values)) != step.attributes:
            _record(db, exchange, uid, changed, data, is_new_status=changed[STATUS] != IN_PROGRESS)
    exchange.respond(Status.SUCCESS)


def get(exchange: Exchange, volume: OnlineVolume) -> None:
    """Answer an N-GET. A restriction is on studies and cannot be tested here, so such a station sees only its own."""
    uid, caller = exchange.command.sop_instance, exchange.caller
    exchange.record.identifier = encode({"SOPInstanceUID": uid}, exchange.layout)
    with volume.partition().reading() as db:
        step = steps.get(db, uid)
    is_restricted = caller.station and caller.station.restrict
    if not step or (is_restricted and not same_title(step.station, caller.ae_title)):
        raise RefusedError(Status.NO_SUCH_INSTANCE, "no step has this UID")
    n_get.answer(exchange, step.standard_attributes())


def _status(values: Attributes) -> str:
    return text_of(values, STATUS).upper().replace("_", " ")


def _kept(values: Attributes) -> Attributes:
    return values | {STATUS: _status(values) or IN_PROGRESS}


def _record(
    db: sqlite3.Connection, exchange: Exchange, uid: str, attributes: Attributes, data: bytes, *, is_new_status: bool
) -> None:
    caller, status = exchange.caller, text_of(attributes, STATUS)
    steps.put(db, uid, caller.ae_title, attributes)
    for scheduled in items_of(attributes, "ScheduledStepAttributesSequence"):
        worklist.note_progress(db, scheduled, text_of(attributes, "PatientID"), _PROGRESS[status], attributes)
    event = forward.STATUS_EVENTS[status] if is_new_status else forward.UPDATED_EVENT
    for station in (one for one in exchange.configuration.stations if not one.has_title(caller.ae_title)):
        if station.notify_mpps:
            forward.add_notification(db, station.ae_title, uid, event)
        if station.forward_mpps:
            forward.add(db, station.ae_title, uid, Operation(exchange.command.operation), exchange.context.syntax, data)
    log.info("%s: step %s is %s", caller, uid[:128], status)
