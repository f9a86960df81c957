"""Serve one accepted connection on its own thread, from the association request to the close."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Protocol

from appliance.audit.alerts import Alerts
from appliance.audit.events import node
from appliance.audit.message import Code
from appliance.daemon.archives import Archive, Archives
from appliance.daemon.associations.slots import Rank
from appliance.daemon.associations.traces import Trace, Traces
from appliance.services.admission import Caller, Decision, decide, may_use_reserve
from appliance.services.audit_recorder import AuditRecorder
from appliance.services.exchange import Exchange
from appliance.services.get_syntaxes import stored_syntaxes
from appliance.settings.configuration import Configuration
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.refusals import Refusals
from appliance.settings.file import SettingsFile
from appliance.settings.stations import Right
from appliance.wire import tls
from appliance.wire.association import Association, ReleaseRequestedError
from appliance.wire.connection import Connection, SilenceError
from appliance.wire.framing import (
    AbortReason,
    EndedError,
    Pdu,
    PduType,
    ProtocolError,
    UnexpectedTlsError,
)
from appliance.wire.negotiation import AssociationParameters, Rejection, Result, decode_parameters, encode_acceptance
from appliance.wire.outbound import pdu_limit, timeouts_from
from appliance.wire.tls_faults import TlsError

log = logging.getLogger(__name__)

_MAX_NOTES = 5
_STALLED_S = 60  # A sender that pauses for so long within an object counts as idle.
_IDLE = "idle"


class Slots(Protocol):
    """The pool of association slots, whose size is `max_associations`."""

    def claim(self, session: "Session", *, from_reserve: bool = False, wait: bool = False) -> bool: ...
    def free(self, session: "Session") -> None: ...


@dataclass(frozen=True)
class Host:
    """The objects of the `serve` process that all sessions share."""

    directory: DataDirectory
    settings: SettingsFile
    archives: Archives
    refusals: Refusals
    traces: Traces
    alerts: Alerts


class Session:
    """One incoming connection: its negotiation, its requests and its end."""

    def __init__(
        self, number: int, sock: socket.socket, address: str, host: Host, slots: Slots, *, is_secure: bool
    ) -> None:
        self.number = number
        self.connection = Connection(sock)
        self.address, self._host, self._slots = address, host, slots
        self.ae_title, self.rank = "", Rank.SILENT
        self._is_secure = is_secure
        self._port = sock.getsockname()[1]
        self._started = time.monotonic()
        self._began = datetime.now().astimezone().isoformat()  # Numbers start again with `serve`.
        self._caller: Caller | None = None
        self._activity = "waiting for its request"
        self._requests = 0
        self._trace: Trace | None = None

    def describe(self) -> dict[str, object]:
        now = time.monotonic()
        return {
            "id": self.number,
            "ae_title": self._caller.ae_title if self._caller else None,
            "address": self.address,
            "port": self._port,
            "tls": self._is_secure,
            "activity": self._activity,
            "requests": self._requests,
            "began": self._began,
            "age_s": int(now - self._started),
            "silent_s": int(now - self.connection.last_traffic),
        }

    def idle_s(self) -> float | None:
        now = time.monotonic()
        if self.rank is Rank.SILENT:
            return now - self._started  # A request that comes a byte at a time is no use of a slot.
        silent_s = now - self.connection.last_traffic
        return silent_s if self._activity == _IDLE or (self._activity == "C-STORE" and silent_s > _STALLED_S) else None

    def give_way(self, reason: str) -> None:
        self.connection.interrupt(reason, linger=False)

    def run(self) -> None:
        # The slot is freed before the last PDU goes, so that a peer can call again the moment it has read that.
        end: Callable[[], None] = self.connection.abort
        try:
            end = self._converse()
        except EndedError as error:
            end = partial(self.connection.abort, error)
            self._note_end(str(error))
            # Neither a check of the port nor a flood of empty connections may fill the log.
            is_news = self.connection.bytes_received or isinstance(error, SilenceError | TlsError)
            level = logging.WARNING if is_news else logging.DEBUG
            log.log(level, "%s: association %d ended: %s", self._caller or self.address, self.number, error)
        except Exception:
            log.exception("%s: association %d met a fault of ours", self._caller or self.address, self.number)
        finally:
            self._slots.free(self)
            end()

    def _converse(self) -> Callable[[], None]:
        """Negotiate the association and serve its requests. Return the function that sends the last PDU."""
        request = self._read_request()
        archive = self._host.archives.called(request.called)
        configuration = archive.settings.current()
        decision = decide(
            request,
            self.address,
            configuration,
            archive.volume.gate,
            is_secure=self._is_secure,
            stored=partial(stored_syntaxes, archive.volume),
        )
        if not self._take_slot(decision, request, configuration):
            share = "strangers' share of " if self.rank is Rank.STRANGER else ""
            reason = f"{share}max_associations was reached"
            log.warning("%s: rejected for now: %s", decision.caller, reason)
            cure = "It may try again. See `association list`, or raise max_associations."
            self._host.refusals.record(request.calling, self.address, reason, cure)
            self._host.traces.record(self.address, request, Rejection.BUSY, [reason])
            archive.services.storage.counters.called(is_accepted=False)
            return partial(self._reject, Rejection.BUSY)
        self._caller, answer = decision.caller, decision.answer
        reasons = [*filter(None, [decision.refusal]), *decision.notes[:_MAX_NOTES]]
        self._trace = self._host.traces.record(self.address, request, answer, reasons)
        recorder = AuditRecorder(
            archive.services.storage.online, node(self._caller.ae_title, self._caller.address), self._host.alerts
        )
        if decision.refusal:
            log.warning("%s: refused: %s", self._caller, decision.refusal)
            is_rejected = isinstance(answer, Rejection)
            recorder.refused(decision.refusal, Code.NODE_AUTHENTICATION if is_rejected else Code.RESTRICTED_FUNCTION)
        if decision.refusal or decision.is_fruitless:
            self._host.refusals.record(
                request.calling, self.address, decision.refusal or "; ".join(reasons), decision.cure
            )
        archive.services.storage.counters.called(is_accepted=not isinstance(answer, Rejection))
        if isinstance(answer, Rejection):
            return partial(self._reject, answer)
        if decision.notes:
            log.info("%s: contexts not accepted: %s", self._caller, "; ".join(decision.notes[:_MAX_NOTES]))
        timeouts = timeouts_from(configuration.settings)
        self.connection.send(encode_acceptance(answer), timeouts.request_s)
        accepted = {context.id: context for context in answer.contexts if context.result == Result.ACCEPTED}
        association = Association(
            self.connection, accepted, pdu_limit(request.max_pdu_bytes, self._caller.station), timeouts
        )
        try:
            while True:
                self._serve_request(archive, association, answer, self._caller, recorder)
        except ReleaseRequestedError:
            log.info("%s: association %d released; requests: %d", self._caller, self.number, self._requests)
            self._note_end("released")
            return association.confirm_release
        finally:
            association.outbox.close()
            recorder.close()

    def _take_slot(self, decision: Decision, request: AssociationParameters, configuration: Configuration) -> bool:
        """Claim the slot that the association needs. False if it has to be rejected for want of one."""
        if isinstance(decision.answer, Rejection):
            return True  # It needs none, and nobody gives way to it.
        caller, slots = decision.caller, self._slots
        unknown = Rank.ADMITTED if caller.rights - {Right.ECHO} else Rank.STRANGER
        self.ae_title, self.rank = caller.ae_title, Rank.STATION if caller.station else unknown
        return (
            slots.claim(self)
            or (may_use_reserve(request, self.address, configuration) and slots.claim(self, from_reserve=True))
            or slots.claim(self, wait=True)
        )

    def _note_end(self, how: str) -> None:
        if self._trace:
            self._trace.ending = f"{how}; requests: {self._requests}"

    def _read_request(self) -> AssociationParameters:
        settings = self._host.settings.current().settings
        timeout_s = min(settings.request_timeout_s, settings.inactivity_timeout_s)
        try:
            if self._is_secure:
                self.connection.secure(tls.as_server(self._host.directory, settings.tls_client_certificates), timeout_s)
            event = self.connection.receive(timeout_s, deadline=time.monotonic() + timeout_s, idle=True)
        except TlsError as error:
            self._note_refusal(error.reason, error.cure)
            raise
        except UnexpectedTlsError:
            self._note_refusal("it speaks TLS on a plain port", "Set tls_port, and have it call that.")
            raise
        if not isinstance(event, Pdu) or event.type is not PduType.ASSOCIATE_RQ:
            raise ProtocolError("the first PDU is not an association request", AbortReason.UNEXPECTED_PDU)
        return decode_parameters(event.body)

    def _note_refusal(self, reason: str, cure: str) -> None:
        """Record the refusal of a caller whose AE title we never learn, unless it has sent nothing."""
        if self.connection.bytes_received:
            self._host.refusals.record("", self.address, reason, cure)
            self._host.alerts.refused(node("", self.address), Code.NODE_AUTHENTICATION, reason)

    def _reject(self, rejection: Rejection) -> None:
        with suppress(EndedError):
            self.connection.send(rejection.encode(), 1)
        self.connection.close()

    def _serve_request(
        self,
        archive: Archive,
        association: Association,
        parameters: AssociationParameters,
        caller: Caller,
        recorder: AuditRecorder,
    ) -> None:
        self._activity = _IDLE
        command = association.next_request()
        configuration = archive.settings.current()
        if archive.settings.partition not in configuration.titles:
            raise EndedError("its partition was removed")
        association.timeouts = timeouts_from(configuration.settings)
        self._requests += 1
        is_reserved = bool(configuration.settings.reserved_associations) and not self._slots.claim(self)
        archive.services.serve(
            Exchange(association, parameters, caller, configuration, command, self._report, recorder, is_reserved)
        )

    def _report(self, activity: str) -> None:
        self._activity = activity
