"""Call a station to use one DICOM service whose messages fit in memory."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT, IMPLICIT, layout_of, name_of
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import outbound
from appliance.wire.association import MAX_MESSAGE_BYTES, Association, ReleaseRequestedError
from appliance.wire.connection import SilenceError
from appliance.wire.dimse import Command, is_pending
from appliance.wire.framing import EndedError, ProtocolError
from appliance.wire.negotiation import Context, Roles

SYNTAXES = (EXPLICIT, IMPLICIT)
_CANCEL_WAIT_S = 10


class BrokenError(outbound.CallError):
    """The station was reached, but the exchange of messages could not be completed."""


class NotOfferedError(BrokenError):
    """The peer has not accepted the SOP class that is needed."""


@contextmanager
def call(
    station: Station,
    settings: Settings,
    sop_class: str,
    tick: Callable[[], None],
    offers: Sequence[tuple[str, ...]] = (SYNTAXES,),
    roles: Roles | None = None,
    *,
    alternatives: Sequence[str] = (),
) -> Iterator["Conversation"]:
    """Open an association to the station for one SOP class, and end it when the block ends.

    `offers` are the transfer syntaxes of each context, best first. `alternatives` are SOP classes that will do if
    the station does not accept that one, best first. Raises CallError, or whatever `tick` raises.
    """
    enabled = (tuple(one for one in offer if one not in settings.disabled_transfer_syntaxes) for offer in offers)
    offers = [(IMPLICIT,)] if station.implicit_only else list(filter(None, enabled))
    proposed = itertools.product([sop_class, *alternatives], offers)
    contexts = [Context(2 * at + 1, uid, offer) for at, (uid, offer) in enumerate(proposed)]
    association = outbound.call(station, settings, contexts, tick, {sop_class: roles} if roles else {})
    peer = Conversation(association, station, settings.site_charset)
    try:
        if not association.contexts:
            raise NotOfferedError(f"it does not take {name_of(sop_class)}{', nor another model' * bool(alternatives)}")
        yield peer
    except EndedError as error:
        peer.abort(error)
        raise BrokenError(str(error)) from None
    finally:
        peer.part()


class Conversation:
    """Requests and responses, with their data sets decoded, on an outbound association for one SOP class."""

    def __init__(self, association: Association, station: Station, site_charset: str = "") -> None:
        self.on_request: Callable[[Command], None] | None = None
        self._association = association
        self._override = charsets.named(station.charset) if station.charset else None
        self._site_charset = site_charset
        self._context_id = min(association.contexts, default=0)
        self._unfinished: Iterator[Command] | None = None
        self._is_cancellable = self._has_ended = False

    @property
    def sop_class(self) -> str:
        return self._association.contexts[self._context_id].sop_class

    @property
    def syntax(self) -> str:
        return self._association.contexts[self._context_id].syntax

    def ask(self, command: Attributes, data: Attributes | bytes | None) -> Command:
        *_, (response, _) = self.stream(command, data)
        return response

    def stream(self, command: Attributes, data: Attributes | bytes | None) -> Iterator[tuple[Command, Attributes]]:
        """Send a request, and yield each response with its data set, up to and including the final one."""
        if isinstance(data, dict):
            charset = charsets.for_answer(attributes.texts(data), charsets.DEFAULT, self._site_charset)
            declared: Attributes = {"SpecificCharacterSet": charset.term} if charset.term else {}
            data = attributes.encode(data | declared, layout_of(self.syntax), charset)
        self._unfinished = self._association.converse(self._context_id, command, data, self.on_request)
        self._is_cancellable = "Priority" in command and "AffectedSOPInstanceUID" not in command
        for response in self._unfinished:
            identifier = self.read(response)
            if not is_pending(response.status):
                self._unfinished = None
            yield response, identifier
            if not self._unfinished:
                return

    def read(self, command: Command) -> Attributes:
        if (data := self._association.read_data()) is None:
            raise ProtocolError(f"a data set is longer than {MAX_MESSAGE_BYTES} bytes")
        try:
            syntax = self._association.contexts[command.context_id].syntax
            return attributes.decode(data, layout_of(syntax), self._override)[0]
        except MalformedError as error:
            raise ProtocolError(f"a data set cannot be read: {error}") from None

    def respond(self, command: Command, status: int) -> None:
        self._association.send(command.context_id, command.response(status))

    def listen(self, wait_s: float) -> bool:
        """Give the peer a moment to make a request of its own. False once it has gone."""
        try:
            with suppress(SilenceError):
                command = self._association.next_command(wait_s, idle=True)
                if self.on_request and not command.is_response:
                    self.on_request(command)
        except ReleaseRequestedError:
            self._has_ended = True
            self._association.confirm_release()
        except EndedError as error:
            self.abort(error)
        return not self._has_ended

    def abort(self, cause: BaseException | None = None) -> None:
        self._has_ended = True
        self._association.connection.abort(cause)

    def part(self) -> None:
        """End the association, by release if possible. A query or retrieve that is under way is cancelled first."""
        self._association.connection.stop_ticking()
        if self._unfinished and not self._has_ended and not (self._is_cancellable and self._cancel()):
            self.abort()
        if not self._has_ended:
            self._association.release()

    def _cancel(self) -> bool:
        association, deadline = self._association, time.monotonic() + _CANCEL_WAIT_S
        association.timeouts = replace(association.timeouts, inactivity_s=_CANCEL_WAIT_S)
        with suppress(EndedError):
            association.cancel(self._context_id)
            while (left_s := deadline - time.monotonic()) > 0:
                association.discard_data()
                if not is_pending(association.next_command(left_s, idle=False).status):
                    association.discard_data()
                    return True
        return False
