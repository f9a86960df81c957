"""C-STORE (PS3.4 Annex B)."""

import logging

from appliance.archive.intake.ingest import Announcement, NotStoredError, ingest
from appliance.archive.partitions.partition import Outcome
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError, offending
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_NOTEWORTHY = {
    Outcome.REPLACED: "replaces other content, which is kept as an earlier version",
    Outcome.REPAIRED: "replaces a stored copy that was damaged",
}


def store(exchange: Exchange, storage: TieredStorage) -> None:
    uid = exchange.command.text("AffectedSOPInstanceUID")
    context = exchange.context
    announced = Announcement(
        context.sop_class, uid, context.syntax, exchange.caller.ae_title, exchange.charset_override
    )
    try:
        stored = ingest(storage, announced, exchange.association.data())
    except NotStoredError as error:
        raise RefusedError(error.failure, str(error), offending(*error.offending)) from None
    exchange.audit.stored(context.sop_class, stored)
    note_outcome(exchange.caller, uid, stored.outcome)
    exchange.respond(Status.SUCCESS)


def note_outcome(sender: object, uid: str, outcome: Outcome) -> None:
    if outcome in _NOTEWORTHY:
        log.warning("%s: instance %s %s", sender, uid, _NOTEWORTHY[outcome])
