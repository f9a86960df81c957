"""Storage Commitment Push Model (PS3.4 Annex J): requests to us, and reports on requests of ours."""

import logging

from appliance.archive.partitions.online import OnlineVolume
from appliance.encoding.dataset.attributes import Attributes, items_of, text_of
from appliance.jobs import queue
from appliance.jobs.kinds import commit, report
from appliance.jobs.kinds.commit import COMMITMENT_INSTANCE
from appliance.jobs.queue import Kind
from appliance.jobs.requesters import WaitingRequesters
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.settings.stations import find_destination
from appliance.wire.status import Status

log = logging.getLogger(__name__)

MAX_OPEN_REQUESTS = 5000  # For each station. Some ask once for every image.


def take_request(exchange: Exchange, volume: OnlineVolume, requesters: WaitingRequesters) -> None:
    command, title = exchange.command, exchange.caller.ae_title
    if command.sop_instance != COMMITMENT_INSTANCE:
        raise RefusedError(Status.CLASS_INSTANCE_CONFLICT, f"the SOP instance must be {COMMITMENT_INSTANCE}")
    if command.number("ActionTypeID") != 1:
        raise RefusedError(Status.NO_SUCH_ACTION, "the only action is 1, Request Storage Commitment")
    asked = _request(exchange.read_message()[1], exchange.parameters.called)
    with volume.partition().changing() as db:
        if queue.count_pending(db, Kind.REPORT, title) >= MAX_OPEN_REQUESTS:
            raise RefusedError(Status.RESOURCE_LIMITATION, f"{MAX_OPEN_REQUESTS} of its reports are undelivered")
        job = report.add(db, title, asked, exchange.settings)
    requesters.add(job, exchange.association, command.context_id)
    log.info("%s: commitment of %d instances is job %d", exchange.caller, len(asked.references), job)
    exchange.respond(Status.SUCCESS)


def take_report(exchange: Exchange, volume: OnlineVolume) -> None:
    told, caller = exchange.read_message()[1], exchange.caller
    station = find_destination(exchange.configuration.stations, caller.ae_title)
    reporter = station if station and station.has_address(caller.address) else None
    with volume.partition().changing() as db:
        if not commit.settle(db, told, exchange.settings, reporter):
            raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "no request with that Transaction UID is waiting")
    exchange.respond(Status.SUCCESS)


def _request(action: Attributes, called: str) -> report.Request:
    transaction = text_of(action, "TransactionUID")
    references = [
        (text_of(item, "ReferencedSOPClassUID"), text_of(item, "ReferencedSOPInstanceUID"))
        for item in items_of(action, "ReferencedSOPSequence")
    ]
    if not 0 < len(transaction) <= 128 or not transaction.isascii():
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "the request has no usable Transaction UID")
    if not references or not all(part and part.isascii() for one in references for part in one):
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "each referenced instance needs its two UIDs")
    return report.Request(transaction, called, list(dict.fromkeys(references)))
