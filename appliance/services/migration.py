"""The private Migration SOP class: a request to bring a study online, or to let it go near-line."""

import logging

from appliance.archive.attributes.matching import alternatives
from appliance.archive.tiers import freeing
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.dataset.attributes import text_of
from appliance.jobs import queue, recall
from appliance.jobs.kinds.migrate import MIGRATION_INSTANCE
from appliance.jobs.queue import Kind
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.services.restrictions import restriction_of
from appliance.settings.stations import Right
from appliance.wire.status import Status

log = logging.getLogger(__name__)

MAX_OPEN_REQUESTS = 10_000

_ACTIONS = {1: Kind.RECALL, 2: Kind.RELEASE}


def take_request(exchange: Exchange, storage: TieredStorage) -> None:
    """Queue a recall or release of each study named. Success means that the request is on the disk, not yet done."""
    command = exchange.command
    if command.sop_instance != MIGRATION_INSTANCE:
        raise RefusedError(Status.NO_SUCH_INSTANCE, f"the SOP instance must be {MIGRATION_INSTANCE}")
    if not (kind := _ACTIONS.get(command.number("ActionTypeID") or 0)):
        raise RefusedError(Status.NO_SUCH_MIGRATION_ACTION, "the actions are 1, to online, and 2, to near-line")
    if kind is Kind.RELEASE and Right.MIGRATE not in exchange.caller.rights:
        raise RefusedError(Status.NOT_AUTHORIZED, f"this station has no right to {Right.MIGRATE}")
    action = exchange.read_message()[1]
    if text_of(action, "QueryRetrieveLevel").upper() != "STUDY":
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "the level must be STUDY")
    studies = alternatives(text_of(action, "StudyInstanceUID"), "UI")
    restriction = restriction_of(exchange, storage.partition.keys())
    with storage.partition.changing() as db:
        if not studies or not all(restriction.allows_uid(db, study) for study in studies):
            raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "no study with that Study Instance UID is stored")
        if queue.count_pending(db, kind, recall.LANE) + len(studies) > MAX_OPEN_REQUESTS:
            raise RefusedError(Status.RESOURCE_LIMITATION, f"more than {MAX_OPEN_REQUESTS} requests would be open")
        for study in studies:
            if kind is Kind.RELEASE and (refusal := freeing.refusal_to_free(storage, study)):
                raise RefusedError(Status.PROCESSING_FAILURE, refusal)
            log.info("%s: %s of study %s is job %d", exchange.caller, kind, study, recall.ask(db, kind, study))
    exchange.respond(Status.SUCCESS)
