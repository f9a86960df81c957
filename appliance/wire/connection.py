"""Send and receive PDUs on one TCP connection, with a timeout on every wait.

An idle connection sleeps in poll and costs nothing.
"""

import fcntl
import os
import select
import socket
import termios
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pynetdicom.pdu import A_ABORT_RQ

from appliance.wire import tls, tls_faults
from appliance.wire.framing import Deframer, EndedError, Fragment, Pdu, PduType, PeerLeftError, ProtocolError

BUFFER_BYTES = 256 * 1024
LINGER_S = 2
_TICK_S = 0.25
_ACKNOWLEDGEMENT_S = 0.05
_SETTLING_S = 1


class SilenceError(EndedError):
    """The peer has sent or taken nothing within the timeout."""


class WaitInterruptedError(Exception):
    """An idle wait was interrupted because another thread has something to send."""


class Connection:
    """A TCP connection, with or without TLS, that one thread uses.

    Only `interrupt`, `interrupt_when_idle` and `interrupt_wait` may be called by other threads.
    """

    def __init__(self, sock: socket.socket, tick: Callable[[], None] | None = None) -> None:
        """Take over a connected socket. `tick` is called several times a second during any wait."""
        self._socket = sock
        self._stream: socket.socket | tls.Channel = sock
        self._tick = tick
        self._buffer = memoryview(bytearray(BUFFER_BYTES))
        self._deframer = Deframer()
        self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._wake_lock = threading.Lock()
        self._interruption: str | None = None
        self._linger_s = LINGER_S
        self._within_pdu = self._is_wait_interrupted = False
        self.idle_interruption: str | None = None
        self.last_traffic = time.monotonic()
        self.bytes_received = 0
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def secure(self, side: tls.Side, timeout_s: float) -> None:
        """Perform the TLS handshake. All that follows goes through TLS."""
        self._stream = channel = tls.Channel(self._socket, side)
        deadline = time.monotonic() + timeout_s
        try:
            while event := channel.shake_hands():
                if self.idle_interruption:
                    raise EndedError(self.idle_interruption)
                if not self._wait(event, deadline):
                    raise tls_faults.broken_off(f"was silent for {timeout_s:g} s")
        except OSError:
            if not (channel.has_heard or side.host):
                raise PeerLeftError("the peer closed the connection") from None
            raise tls_faults.broken_off("closed the connection") from None
        finally:
            self.bytes_received += channel.has_heard

    def receive(self, silence_s: float, *, deadline: float | None = None, idle: bool = False) -> Pdu | Fragment:
        """Wait for the next PDU or data fragment. `idle` says that no message is under way."""
        quiet_since = time.monotonic()
        while (event := self.receive_ready()) is None:
            if idle and self.idle_interruption and self._deframer.between_pdus:
                raise EndedError(self.idle_interruption)
            if idle and self._is_wait_interrupted and self._deframer.between_pdus:
                self._is_wait_interrupted = False
                raise WaitInterruptedError
            quiet_since = max(quiet_since, self.last_traffic)
            if not self._wait(select.POLLIN, deadline or quiet_since + silence_s):
                where = "" if self._deframer.between_pdus else ", in the middle of a PDU"
                raise SilenceError(f"the peer was silent for {silence_s:g} s{where}")
        return event

    def receive_ready(self) -> Pdu | Fragment | None:
        """Return the next PDU or data fragment if it has arrived, without waiting."""
        self._check()
        while (event := self._deframer.next_event()) is None:
            self._check()
            try:
                count = self._stream.recv_into(self._buffer)
            except BlockingIOError:
                return None
            except OSError as error:
                raise PeerLeftError(f"the connection broke ({error.strerror})") from None
            if not count:
                raise PeerLeftError("the peer closed the connection")
            self.bytes_received += count
            self.last_traffic = time.monotonic()
            self._deframer.feed(self._buffer[:count])
        if isinstance(event, Pdu) and event.type is PduType.ABORT:
            raise PeerLeftError("the peer sent A-ABORT")
        return event

    def send(self, pdus: bytes | bytearray, silence_s: float) -> None:
        self._check()
        rest = memoryview(pdus)
        self.last_traffic = time.monotonic()
        while rest:
            try:
                count = self._stream.send(rest)
            except BlockingIOError:
                self._within_pdu |= self._stream is not self._socket  # TLS has taken it, though not sent it.
                if not self._wait(select.POLLOUT, self.last_traffic + silence_s):
                    raise SilenceError(f"the peer took no data for {silence_s:g} s") from None
                continue
            except OSError as error:
                raise PeerLeftError(f"the connection broke ({error.strerror})") from None
            rest = rest[count:]
            self._within_pdu = bool(rest)
            self.last_traffic = time.monotonic()

    def confirm_arrival(self, timeout_s: float) -> None:
        """Close our half, and raise EndedError unless the peer takes all that was sent and only then closes its own."""
        deadline = time.monotonic() + timeout_s + _SETTLING_S

        def wait(event: int, step_s: float = timeout_s) -> None:
            if not self._wait(event, min(deadline, time.monotonic() + step_s)):
                raise SilenceError(f"the peer did not close the connection in {timeout_s:g} s")

        try:
            while self._unacknowledged() and not self._has_closed():
                wait(select.POLLIN, _ACKNOWLEDGEMENT_S)
            # rsyslog turns a certificate down by an orderly close, which must not be taken for its answer to ours.
            settled = time.monotonic() + _SETTLING_S
            while not self._has_closed() and self._wait(select.POLLIN, settled):
                pass
            if self._has_closed():
                raise PeerLeftError("the peer closed the connection early; see that it accepts our certificate")
            while not self._say_farewell():
                wait(select.POLLOUT)
            self._socket.shutdown(socket.SHUT_WR)
            while not self._has_closed():
                wait(select.POLLIN)
        except OSError as error:
            raise PeerLeftError(f"the connection broke ({error.strerror})") from None

    def interrupt(self, reason: str, *, linger: bool = True) -> None:
        """End the connection. Without `linger`, its thread does not wait for the peer to close too."""
        self._interruption, self._linger_s = reason, LINGER_S if linger else 0
        self._wake_up()

    def interrupt_when_idle(self, reason: str) -> None:
        self.idle_interruption = reason
        self._wake_up()

    def interrupt_wait(self) -> None:
        self._is_wait_interrupted = True
        self._wake_up()

    def stop_ticking(self) -> None:
        self._tick = None

    def abort(self, cause: BaseException | None = None) -> None:
        """Send A-ABORT if the peer can still read one, and close."""
        if not self._within_pdu and not isinstance(cause, PeerLeftError | tls_faults.TlsError):
            pdu = A_ABORT_RQ()
            pdu.source, pdu.reason_diagnostic = (2, cause.reason) if isinstance(cause, ProtocolError) else (0, 0)
            with suppress(OSError):
                self._stream.send(pdu.encode())
        self.close()

    def close(self) -> None:
        with self._wake_lock:
            if self._wake < 0:
                return
            os.close(self._wake)
            self._wake = -1
        # Closing with unread input sends a reset, which can destroy our last PDU before the peer reads it.
        with self._socket, suppress(OSError):
            self._say_farewell()
            self._socket.shutdown(socket.SHUT_WR)
            self._socket.settimeout(self._linger_s)
            deadline = time.monotonic() + self._linger_s
            while self._socket.recv_into(self._buffer) and time.monotonic() < deadline:
                pass

    def _say_farewell(self) -> bool:
        return not isinstance(self._stream, tls.Channel) or self._stream.say_farewell()

    def _unacknowledged(self) -> bool:
        return any(fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))

    def _has_closed(self) -> bool:
        with suppress(BlockingIOError):
            return not self._stream.recv_into(self._buffer)
        return False

    def _check(self) -> None:
        if self._interruption:
            raise EndedError(self._interruption)

    def _wake_up(self) -> None:
        with self._wake_lock:
            if self._wake >= 0:
                os.eventfd_write(self._wake, 1)

    def _wait(self, event: int, deadline: float) -> bool:
        """Sleep until something may have changed. False if the deadline has passed."""
        if (left_s := deadline - time.monotonic()) <= 0:
            return False
        if event == select.POLLIN:
            # A sender that uses Nagle's algorithm would otherwise wait 40 ms for our delayed ACK, on every object.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        poller = select.poll()
        poller.register(self._socket, event)
        poller.register(self._wake, select.POLLIN)
        if any(fd == self._wake for fd, _ in poller.poll(1000 * min(left_s, _TICK_S if self._tick else 3600))):
            os.eventfd_read(self._wake)
        self._check()
        if self._tick:
            self._tick()
        return True
