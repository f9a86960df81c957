"""Hand each request to its service, and turn whatever goes wrong into a status."""

import logging
import sqlite3
import time
from dataclasses import dataclass, field

from appliance.archive.partitions.counters import Ending
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers.stubbing import Icons
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.jobs.requesters import WaitingRequesters
from appliance.scu.priority import Priority
from appliance.services import commitment, management, migration, mpps, study_progress
from appliance.services.exchange import Exchange
from appliance.services.models import MANAGEMENT, MANAGEMENT_WITH_GET, MIGRATION, STEP_RETRIEVE, WORKLIST, service_of
from appliance.services.other_archives.federation import Federation
from appliance.services.query.find import find
from appliance.services.query.worklist import find_worklist
from appliance.services.refusal import RefusedError
from appliance.services.retrieval.move_queue import MoveQueue
from appliance.services.retrieval.retrieve import retrieve
from appliance.services.store import store
from appliance.wire.dimse import Operation, is_warning
from appliance.wire.framing import EndedError
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_NAMES = {operation.value: operation.name.replace("_", "-") for operation in Operation}


@dataclass(frozen=True)
class Services:
    """The DICOM services of one partition, and the state that their requests share."""

    storage: TieredStorage
    icons: Icons
    requesters: WaitingRequesters
    move_queue: MoveQueue
    federation: Federation = field(default_factory=Federation)

    @property
    def volume(self) -> OnlineVolume:
        return self.storage.online

    def serve(self, exchange: Exchange) -> None:
        """Answer one request. Raises EndedError only."""
        began = time.monotonic()
        try:
            self._answer(exchange)
        finally:
            context, record = exchange.context, exchange.record
            operation = _NAMES.get(exchange.command.operation, "other")
            self.storage.counters.answered(operation, _ending(record.status), time.monotonic() - began)
            if exchange.command.operation in (Operation.C_FIND, Operation.N_GET) and record.identifier is not None:
                exchange.audit.queried(context.sop_class, record.identifier, context.syntax, record.status)

    def _answer(self, exchange: Exchange) -> None:
        name = _NAMES.get(exchange.command.operation, f"command {exchange.command.operation:04X}")
        exchange.report(name)
        fields, is_normalised = None, name.startswith("N-")
        try:
            self._route(exchange)
            return
        except EndedError:
            raise
        except RefusedError as error:
            status, reason, fields = error.status, str(error), error.fields
        except (UnavailableError, sqlite3.Error) as error:
            status, reason = Status.INDEX_ERROR, str(error)
        except Exception as error:
            log.exception("%s: %s met a fault of ours", exchange.caller, name)
            status, reason = Status.INTERNAL_ERROR, f"internal error: {type(error).__name__}"
        if is_normalised and status in (Status.INDEX_ERROR, Status.INTERNAL_ERROR):  # They have no Cxxx (PS3.7 10.1).
            status = Status.PROCESSING_FAILURE
        uid = exchange.command.sop_instance[:128]
        log.warning(
            "%s: %s%s refused with %04X: %s", exchange.caller, name, f" of {uid}" if uid else "", status, reason
        )
        if status == Status.NOT_AUTHORIZED:
            exchange.audit.refused(reason)
        exchange.respond(status, reason, fields=fields)

    def _route(self, exchange: Exchange) -> None:
        command, context = exchange.command, exchange.context
        service = service_of(context.sop_class)
        if command.operation not in _NAMES:
            raise RefusedError(Status.UNRECOGNIZED_OPERATION, "this operation is not offered")
        offered = (service.operation, service.second_operation) if service else ()
        if not service or command.operation not in offered or command.sop_class not in (context.sop_class, ""):
            status = Status.CLASS_NOT_NEGOTIATED
            if _NAMES[command.operation].startswith("N-"):
                is_for_it = command.operation in offered
                status = Status.CLASS_NOT_SUPPORTED if is_for_it else Status.UNRECOGNIZED_OPERATION
            raise RefusedError(status, "the SOP class was not negotiated for this context")
        if (right := service.right_of(exchange.caller.rights, command.operation)) not in exchange.caller.rights:
            raise RefusedError(Status.NOT_AUTHORIZED, f"this station has no right to {right}")
        if exchange.is_reserved:
            _require_urgency(exchange)
        match command.operation:
            case Operation.C_ECHO:
                exchange.respond(Status.SUCCESS)
            case Operation.C_STORE:
                store(exchange, self.storage)
            case Operation.N_ACTION if service is MIGRATION:
                migration.take_request(exchange, self.storage)
            case Operation.N_ACTION:
                commitment.take_request(exchange, self.volume, self.requesters)
            case Operation.N_EVENT_REPORT if service in (MANAGEMENT, MANAGEMENT_WITH_GET):
                management.take_event(exchange, self.storage)
            case Operation.N_EVENT_REPORT:
                commitment.take_report(exchange, self.volume)
            case Operation.N_GET if service is STEP_RETRIEVE:
                mpps.get(exchange, self.volume)
            case Operation.N_GET:
                study_progress.answer_get(exchange, self.storage)
            case Operation.N_CREATE:
                mpps.create(exchange, self.volume)
            case Operation.N_SET:
                mpps.update(exchange, self.volume)
            case Operation.C_FIND if service is WORKLIST:
                find_worklist(exchange, self.volume)
            case Operation.C_FIND:
                find(exchange, service, self.storage, self.icons, self.federation)
            case _:
                retrieve(exchange, service, self.storage, self.move_queue, self.federation)


def _ending(status: int) -> Ending:
    """Classify a request's last status as success, warning or failure. One that is still pending was broken off."""
    if status in (Status.SUCCESS, Status.CANCELLED):
        return Ending.SUCCESS
    return Ending.WARNING if is_warning(status) else Ending.FAILURE


def _require_urgency(exchange: Exchange) -> None:
    operation = Operation(exchange.command.operation)
    if operation is Operation.C_ECHO or (operation is Operation.C_MOVE and exchange.priority is Priority.HIGH):
        return
    status = Status.RESOURCE_LIMITATION if operation.name.startswith("N_") else Status.OUT_OF_RESOURCES
    if operation in (Operation.C_MOVE, Operation.C_GET):
        status = Status.CANNOT_PERFORM_SUB_OPERATIONS
    raise RefusedError(status, "busy: only high-priority moves are taken just now")
