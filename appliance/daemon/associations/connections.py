"""Keep track of the open connections: their threads, their association slots, and the operator's view of them."""

import itertools
import logging
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from appliance.daemon.associations.session import Host, Session
from appliance.errors import ApplianceError
from appliance.wire.listeners import plain_address
from appliance.wire.negotiation import Rejection

log = logging.getLogger(__name__)

# Connections without a slot get a thread too, to read their request before rejecting it, but only this many.
MAX_WITHOUT_SLOT = 64


class Connections:
    """Starts a session for each connection, and keeps their number within `max_associations`."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._threads: dict[Session, threading.Thread] = {}
        self._holders: dict[int, Session] = {}
        self._in_reserve: set[int] = set()
        self._overrun = False

    def take(self, sock: socket.socket, peer: str, *, is_secure: bool) -> None:
        """Start a session. A connection holds a slot from now on, whether or not it speaks."""
        overrun = len(self._threads) >= self._limit() + MAX_WITHOUT_SLOT
        if overrun and not self._overrun:
            log.warning("too many connections; rejecting more unread, the first from %s", plain_address(peer))
        self._overrun = overrun
        if overrun:
            with sock, suppress(OSError):
                sock.setblocking(False)
                if not is_secure:
                    sock.send(Rejection.BUSY.encode())
                sock.recv(65536)  # Closing over an unread request would send a reset.
            return
        session = Session(next(self._numbers), sock, plain_address(peer), self._host, self, is_secure=is_secure)
        self.claim(session)
        thread = threading.Thread(target=self._run, args=(session,), name=f"association-{session.number}", daemon=True)
        with self._lock:
            self._threads[session] = thread
        try:
            thread.start()
        except RuntimeError:
            self._forget(session)
            raise

    def claim(self, session: Session, *, from_reserve: bool = False) -> bool:
        """Try to give the session an ordinary or a reserved slot, and return whether it now has the kind asked for.

        A reserved slot is exchanged for an ordinary one when that is free.
        """
        settings, number = self._host.settings.current().settings, session.number
        ordinary = max(settings.max_associations - settings.reserved_associations, 1)
        with self._lock:
            if from_reserve and len(self._holders) < settings.max_associations:
                self._holders[number] = session
                self._in_reserve.add(number)
            elif len(self._holders) - len(self._in_reserve) < ordinary:
                self._holders[number] = session
                self._in_reserve.discard(number)
            return number in self._holders and (from_reserve or number not in self._in_reserve)

    def free(self, session: Session) -> None:
        with self._lock:
            self._holders.pop(session.number, None)
            self._in_reserve.discard(session.number)

    def describe(self) -> list[dict[str, object]]:
        with self._lock:
            return [session.describe() for session in self._holders.values()]

    def abort(self, number: int) -> dict[str, object]:
        if not (session := self._holders.get(number)):
            raise ApplianceError(f"there is no association {number}; `association list` shows them")
        session.connection.interrupt("the operator aborted it")
        return session.describe()

    def drain(self, grace_s: float) -> None:
        """Let each session finish the object in flight, and abort those that take longer than `grace_s`."""
        with self._lock:
            threads = dict(self._threads)
        for session in threads:
            session.connection.interrupt_when_idle("the archive is shutting down")
        _join(threads.values(), grace_s)
        for session in threads:
            session.connection.interrupt("the archive is shutting down, and the object in flight took too long")
        _join(threads.values(), 5)

    def _limit(self) -> int:
        return self._host.settings.current().settings.max_associations

    def _run(self, session: Session) -> None:
        try:
            session.run()
        finally:
            self._forget(session)

    def _forget(self, session: Session) -> None:
        self.free(session)
        with self._lock:
            del self._threads[session]


def _join(threads: Iterable[threading.Thread], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
