"""Send and receive DIMSE messages on an established association (PS3.8 state Sta6), from either end.

Commands are read whole, and data sets as streams.
"""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from pynetdicom.pdu import A_RELEASE_RP, A_RELEASE_RQ

from appliance.encoding.dataset.attributes import Attributes
from appliance.wire.connection import BUFFER_BYTES, Connection, WaitInterruptedError
from appliance.wire.dimse import MAX_COMMAND_BYTES, Command, Operation, encode_command
from appliance.wire.framing import (
    AbortReason,
    EndedError,
    Fragment,
    Pdu,
    PduType,
    ProtocolError,
    blank_frames,
    fragment_bytes,
    frame,
)
from appliance.wire.negotiation import Context
from appliance.wire.outbox import Outbox

MAX_MESSAGE_BYTES = 8 * 1024 * 1024  # For a data set that is read whole: some 60,000 references to instances.
_BLOCK_BYTES = 256 * 1024
_MOST_GAPS = 1024  # IOV_MAX
_HELD_BYTES, _HELD_S = 8192, 0.01


class ReleaseRequestedError(EndedError):
    pass


@dataclass(frozen=True)
class Timeouts:
    request_s: float
    inactivity_s: float
    response_s: float


@dataclass(frozen=True)
class FileRange:
    fd: int
    offset: int
    length: int


class Association:
    def __init__(
        self, connection: Connection, contexts: Mapping[int, Context], max_pdu_bytes: int, timeouts: Timeouts
    ) -> None:
        """Take over a connection whose negotiation is complete.

        `contexts` are the accepted ones. `max_pdu_bytes` is the peer's limit, 0 for none.
        """
        self.connection = connection
        self.contexts = contexts
        self.timeouts = timeouts
        self.outbox = Outbox(connection.interrupt_wait)
        self._max_pdu_bytes = max_pdu_bytes or BUFFER_BYTES
        self._partial_command = bytearray()
        self._data_context: int | None = None  # Set while a data set is still to be read.
        self._early: Command | Pdu | None = None  # What came while we were busy with the request before it.
        self._serving: int | None = None
        self._cancelled = False
        self._message_id = 0
        self._blank_frames = lru_cache(2)(blank_frames)  # A whole block and a last one, mostly alike within a series.
        self._held = bytearray()
        self._held_until = 0.0

    def next_request(self) -> Command:
        """Wait for a request. Raises ReleaseRequestedError when the peer is done."""
        while True:
            if not self._early and (queued := self.outbox.next_to_send()):
                self.send(queued.context_id, self._numbered(queued.command), queued.data)
            try:
                command = self.next_command(self.timeouts.inactivity_s, idle=True)
            except WaitInterruptedError:
                continue
            if self._note_answer(command):
                continue
            if self.connection.idle_interruption:
                raise EndedError(self.connection.idle_interruption)
            # A C-CANCEL can cross our final response; it and stray responses need no answer.
            if command.operation != Operation.C_CANCEL and not command.is_response:
                self._serving, self._cancelled = command.message_id, False
                return command
            self.discard_data()

    def next_command(self, silence_s: float, *, idle: bool) -> Command:
        message, self._early = self._early, None
        while message is None:
            event = self.connection.receive(silence_s, idle=idle and not self._partial_command)
            message = event if isinstance(event, Pdu) else self._add_to_command(event)
        if isinstance(message, Command):
            return message
        if message.type is PduType.RELEASE_RQ:
            raise ReleaseRequestedError("the peer released it")
        raise ProtocolError(f"the peer sent {message.type.name} out of turn", AbortReason.UNEXPECTED_PDU)

    def data(self) -> Iterator[memoryview]:
        """Yield what is left of the last command's data set. Each view is valid until the next is asked for."""
        while self._data_context is not None:
            event = self.connection.receive(self.timeouts.inactivity_s)
            if isinstance(event, Pdu) or event.is_command or event.context_id != self._data_context:
                raise ProtocolError("a data set was broken off by another message", AbortReason.UNEXPECTED_PDU)
            if event.is_last:
                self._data_context = None
            yield event.data

    def read_data(self, max_bytes: int = MAX_MESSAGE_BYTES) -> bytes | None:
        """Read the last command's data set whole, or return None if it is longer than `max_bytes`."""
        data = bytearray()
        for chunk in self.data():
            if len(data) + len(chunk) > max_bytes:
                return None
            data += chunk
        return bytes(data)

    def discard_data(self) -> None:
        for _ in self.data():
            pass

    def cancelled(self) -> bool:
        """Whether the request that we serve was cancelled. Never waits for a message."""
        if self._held and time.monotonic() >= self._held_until:
            self._flush()
        while self._early is None and (event := self.connection.receive_ready()):
            message = event if isinstance(event, Pdu) else self._add_to_command(event)
            if message and not (
                isinstance(message, Command) and (self._note_cancel(message) or self._note_answer(message))
            ):
                self._early = message
        return self._cancelled

    def send(self, context_id: int, command: Attributes, data: bytes | None = None) -> None:
        encoded = encode_command(command, has_data=data is not None)
        self._held += frame(context_id, encoded, self._max_pdu_bytes, is_command=True)
        if data is not None:
            self._held += frame(context_id, data, self._max_pdu_bytes, is_command=False)
        self._flush()

    def repeater(self, context_id: int, command: Attributes) -> Callable[[bytes], None]:
        """Return a function that sends this command with each data set given to it, batching a few to a packet.

        `send` or `cancelled` flushes what is still buffered.
        """
        head = frame(context_id, encode_command(command, has_data=True), self._max_pdu_bytes, is_command=True)

        def send(data: bytes) -> None:
            if not self._held:
                self._held_until = time.monotonic() + _HELD_S
            self._held += head + frame(context_id, data, self._max_pdu_bytes, is_command=False)
            if len(self._held) >= _HELD_BYTES:
                self._flush()

        return send

    def request(
        self,
        context_id: int,
        command: Attributes,
        data: FileRange | None = None,
        tick: Callable[[], None] = lambda: None,
    ) -> Command:
        """Send a request, streaming its data set from a file, and return the response."""
        encoded = encode_command(self._numbered(command), has_data=data is not None)
        self.connection.send(frame(context_id, encoded, self._max_pdu_bytes, is_command=True), self.timeouts.response_s)
        if data:
            self._stream(context_id, data, tick)
        response = next(self._responses(None))
        self.discard_data()
        return response

    def converse(
        self, context_id: int, command: Attributes, data: bytes | None, on_request: Callable[[Command], None] | None
    ) -> Iterator[Command]:
        """Send a request, and give its responses for as long as they are asked for. The caller reads their data."""
        self.send(context_id, self._numbered(command), data)
        return self._responses(on_request)

    def cancel(self, context_id: int) -> None:
        self.send(
            context_id, {"CommandField": str(Operation.C_CANCEL), "MessageIDBeingRespondedTo": str(self._message_id)}
        )

    def release(self) -> None:
        """Ask for release, and close. All work is done by now, so a peer that answers badly is only aborted."""
        deadline = time.monotonic() + self.timeouts.request_s
        try:
            self.connection.send(A_RELEASE_RQ().encode(), self.timeouts.request_s)
            while time.monotonic() < deadline:
                event = self.connection.receive(self.timeouts.request_s, deadline=deadline)
                if isinstance(event, Pdu) and event.type is PduType.RELEASE_RP:
                    self.connection.close()
                    return
                if isinstance(event, Pdu) and event.type is PduType.RELEASE_RQ:  # A collision: PS3.8 7.2.2.7.
                    self.connection.send(A_RELEASE_RP().encode(), self.timeouts.request_s)
        except EndedError:
            pass
        finally:
            self.connection.abort()

    def confirm_release(self) -> None:
        with suppress(EndedError):
            self.connection.send(A_RELEASE_RP().encode(), self.timeouts.request_s)
        self.connection.close()

    def _flush(self) -> None:
        pdus, self._held = self._held, bytearray()
        self.connection.send(pdus, self.timeouts.inactivity_s)

    def _numbered(self, command: Attributes) -> Attributes:
        self._message_id = self._message_id % 0xFFFF + 1
        return {**command, "MessageID": str(self._message_id)}

    def _responses(self, on_request: Callable[[Command], None] | None) -> Iterator[Command]:
        while True:
            message = self.next_command(self.timeouts.response_s, idle=False)
            if message.is_response and message.number("MessageIDBeingRespondedTo") in (self._message_id, None):
                yield message
            elif on_request and not message.is_response:
                on_request(message)
            elif not (self._note_cancel(message) or self._note_answer(message)):
                raise ProtocolError("the peer sent another message in place of a response", AbortReason.UNEXPECTED_PDU)

    def _stream(self, context_id: int, data: FileRange, tick: Callable[[], None]) -> None:
        position, end = data.offset, data.offset + data.length
        step = fragment_bytes(self._max_pdu_bytes)
        block_bytes = step * min(_BLOCK_BYTES // step, _MOST_GAPS) or _BLOCK_BYTES
        while position < end:
            size = min(block_bytes, end - position)
            pdus, gaps = self._blank_frames(context_id, size, self._max_pdu_bytes, position + size == end)
            try:
                count = os.preadv(data.fd, gaps, position)
            except OSError as error:
                raise EndedError(f"a file failed while it was being sent ({error.strerror})") from None
            if count < size:
                raise EndedError("a file shrank while it was being sent")
            position += size
            self.connection.send(pdus, self.timeouts.response_s)
            tick()

    def _add_to_command(self, fragment: Fragment) -> Command | None:
        if fragment.context_id not in self.contexts:
            raise ProtocolError(f"the peer used presentation context {fragment.context_id}, which was not accepted")
        if not fragment.is_command:
            raise ProtocolError("a data set came with no command before it", AbortReason.UNEXPECTED_PDU)
        if len(self._partial_command) + len(fragment.data) > MAX_COMMAND_BYTES:
            raise ProtocolError(f"a command is longer than {MAX_COMMAND_BYTES} bytes")
        self._partial_command += fragment.data
        if not fragment.is_last:
            return None
        command = Command.decode(fragment.context_id, bytes(self._partial_command))
        self._partial_command.clear()
        self._data_context = command.context_id if command.has_data else None
        return command

    def _note_cancel(self, command: Command) -> bool:
        if command.operation != Operation.C_CANCEL:
            return False
        self.discard_data()
        self._cancelled |= command.number("MessageIDBeingRespondedTo") in (self._serving, None)
        return True

    def _note_answer(self, command: Command) -> bool:
        """Hand an N-EVENT-REPORT response to the outbox, and say whether the command was one.

        Such a response can come in the middle of other work.
        """
        if not command.is_response or command.operation != Operation.N_EVENT_REPORT:
            return False
        self.discard_data()
        self.outbox.take_answer(command)
        return True
