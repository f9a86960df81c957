"""Open associations and connections to other systems.

Failures are told in plain words, for the operator and the log.
"""

import errno
import os
import select
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from appliance.encoding.dataset.syntaxes import IMPLICIT
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import tls
from appliance.wire.association import Association, Timeouts
from appliance.wire.connection import Connection, SilenceError
from appliance.wire.dimse import Operation
from appliance.wire.framing import AbortReason, EndedError, Pdu, PduType, ProtocolError
from appliance.wire.negotiation import (
    VERIFICATION,
    AssociationParameters,
    Context,
    Result,
    Roles,
    decode_parameters,
    describe_rejection,
    encode_request,
)
from appliance.wire.tls_faults import TlsError

_TICK_MS = 250
_CAUSES = {
    errno.ECONNREFUSED: "nothing listens there; check the port, and that its service runs",
    errno.ETIMEDOUT: "the host does not answer; check the address, the cable and any firewall",
    errno.EHOSTUNREACH: "the host cannot be reached; check the address, and that it is switched on",
    errno.ENETUNREACH: "there is no route to it; check our address and gateway",
}


class CallError(Exception):
    """A station cannot be called. The message gives the cause, for an operator."""


class RejectedError(CallError):
    """The peer speaks DICOM, and rejected the association."""


def timeouts_from(settings: Settings) -> Timeouts:
    return Timeouts(settings.request_timeout_s, settings.inactivity_timeout_s, settings.response_timeout_s)


def pdu_limit(theirs: int, station: Station | None) -> int:
    """The largest PDU to send: the peer's own limit, or the station's option if that is lower. 0 is none."""
    return min(filter(None, (theirs, station.max_pdu_bytes if station else 0)), default=0)


def call(
    station: Station,
    settings: Settings,
    contexts: Sequence[Context],
    tick: Callable[[], None] | None = None,
    roles: Mapping[str, Roles] | None = None,
) -> Association:
    if station.echo_first:
        echo(station, settings, tick)
    timeouts = timeouts_from(settings)
    request = AssociationParameters(
        station.ae_title, settings.ae_title, contexts, station.max_pdu_bytes or settings.max_pdu_bytes, roles or {}
    )
    connection = connect(station.host, station.port, settings, tick, is_secure=station.tls)
    try:
        connection.send(encode_request(request), timeouts.request_s)
        answer = connection.receive(timeouts.request_s, deadline=time.monotonic() + timeouts.request_s)
        if isinstance(answer, Pdu) and answer.type is PduType.ASSOCIATE_RJ:
            connection.close()
            raise RejectedError(describe_rejection(answer.body, request.calling, request.called))
        if not isinstance(answer, Pdu) or answer.type is not PduType.ASSOCIATE_AC:
            raise ProtocolError("its answer is neither acceptance nor rejection", AbortReason.UNEXPECTED_PDU)
        acceptance = decode_parameters(answer.body)
    except BaseException as error:
        connection.abort(error)
        if isinstance(error, TlsError):  # In TLS 1.3 its verdict on our certificate comes only now.
            raise CallError(str(error)) from None
        if isinstance(error, SilenceError):
            raise CallError(f"it takes the connection but gives no DICOM answer in {timeouts.request_s:g} s") from None
        if isinstance(error, EndedError):
            raise CallError(f"it takes the connection, but then {error}") from None
        raise
    proposed = {context.id: context for context in contexts}
    accepted = {
        one.id: replace(proposed[one.id], syntaxes=(one.syntax,))
        for one in acceptance.contexts
        if one.result == Result.ACCEPTED
        and one.id in proposed
        and one.syntaxes
        and one.syntax in proposed[one.id].syntaxes
    }
    return Association(connection, accepted, pdu_limit(acceptance.max_pdu_bytes, station), timeouts)


def echo(station: Station, settings: Settings, tick: Callable[[], None] | None = None) -> None:
    settings = replace(settings, response_timeout_s=min(settings.response_timeout_s, settings.request_timeout_s))
    association = call(replace(station, echo_first=False), settings, [Context(1, VERIFICATION, (IMPLICIT,))], tick)
    if not association.contexts:
        association.release()
        raise CallError("it accepts the association but not the Verification service")
    try:
        response = association.request(1, {"CommandField": str(Operation.C_ECHO), "AffectedSOPClassUID": VERIFICATION})
    except BaseException as error:
        association.connection.abort(error)
        if isinstance(error, EndedError):
            raise CallError(f"it accepts the association, but then {error}") from None
        raise
    association.release()
    if status := response.number("Status"):
        raise CallError(f"it answers the echo with status {status:04X} {response.text('ErrorComment')}".rstrip())


def connect(
    host: str, port: int | None, settings: Settings, tick: Callable[[], None] | None = None, *, is_secure: bool
) -> Connection:
    try:
        side = tls.as_client(_directory_of(settings), host) if is_secure else None
        connection = Connection(_connect(host, port, settings.request_timeout_s, tick), tick)
        with ExitStack() as on_failure:
            on_failure.callback(connection.close)
            if side:
                connection.secure(side, settings.request_timeout_s)
            on_failure.pop_all()
    except TlsError as error:
        raise CallError(str(error)) from None
    return connection


def _directory_of(settings: Settings) -> DataDirectory:
    if not (path := settings.data_directory()):
        raise CallError("TLS needs the certificates of a data directory, and these settings were read from none")
    return DataDirectory(path)


def _connect(host: str, port: int | None, timeout_s: float, tick: Callable[[], None] | None) -> socket.socket:
    """Like socket.create_connection, but `tick` goes on meanwhile."""
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except OSError:
        raise CallError(f"the name {host} is not known; check it and DNS, or use an address") from None
    code = 0
    for family, kind, protocol, _, address in addresses:
        try:
            sock = socket.socket(family, kind, protocol)
        except OSError as error:
            code = error.errno or errno.EIO
            continue
        with sock:
            sock.setblocking(False)
            if (code := sock.connect_ex(address)) == errno.EINPROGRESS:
                code = _await_connection(sock, time.monotonic() + timeout_s, tick)
            if code == 0:
                return sock.dup()
    raise CallError(_CAUSES.get(code, os.strerror(code).lower()))


def _await_connection(sock: socket.socket, deadline: float, tick: Callable[[], None] | None) -> int:
    poller = select.poll()
    poller.register(sock, select.POLLOUT)
    while not poller.poll(_TICK_MS):
        if time.monotonic() > deadline:
            return errno.ETIMEDOUT
        if tick:
            tick()
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
