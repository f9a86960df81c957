"""Keep track of the open connections: their threads, their association slots, and the operator's view of them."""

import itertools
import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from appliance.daemon.associations.session import Host, Session
from appliance.daemon.associations.slots import GRACE_S, Claimant, Grant, Rank, SlotTable
from appliance.errors import ApplianceError
from appliance.wire.listeners import plain_address
from appliance.wire.negotiation import Rejection

log = logging.getLogger(__name__)

# Connections without a slot get a thread too, to read their request, but only this many.
MAX_WITHOUT_SLOT = 64
_RETRY_S = 0.1


class Connections:
    """Starts a session for each connection, and keeps their number within `max_associations`."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._threads: dict[Session, threading.Thread] = {}
        self._slots = SlotTable()
        self._displaced: set[Claimant] = set()  # Their threads are about to end.
        self._overrun = False

    def take(self, sock: socket.socket, peer: str, *, is_secure: bool) -> None:
        """Start a session. It holds a slot from now on, unless those that have not spoken have their share."""
        address = plain_address(peer)
        overrun = not self._make_room(address)
        if overrun and not self._overrun:
            log.warning("too many connections; rejecting more unread, the first from %s", address)
        self._overrun = overrun
        if overrun:
            with sock, suppress(OSError):
                sock.setblocking(False)
                if not is_secure:
                    sock.send(Rejection.BUSY.encode())
                sock.recv(65536)  # Closing over an unread request would send a reset.
            return
        session = Session(next(self._numbers), sock, address, self._host, self, is_secure=is_secure)
        thread = threading.Thread(target=self._run, args=(session,), name=f"association-{session.number}", daemon=True)
        with self._lock:
            self._threads[session] = thread
        self.claim(session)
        try:
            thread.start()
        except RuntimeError:
            self._forget(session)
            raise

    def claim(self, session: Session, *, from_reserve: bool = False, wait: bool = False) -> bool:
        """Try to give the session an ordinary or a reserved slot, and return whether it now has the kind asked for.

        A reserved slot is exchanged for an ordinary one when that is free. With `wait`, a holder that would give way
        gets the time to prove idle.
        """
        deadline = time.monotonic() + GRACE_S + _RETRY_S
        while not (grant := self._claim(session, from_reserve)).has_slot:
            if not (wait and grant.may_follow and time.monotonic() < deadline):
                return False
            time.sleep(_RETRY_S)
        return True

    def free(self, session: Session) -> None:
        with self._lock:
            self._slots.free(session)

    def describe(self) -> list[dict[str, object]]:
        return [session.describe() for session in self._holders()]

    def abort(self, number: int) -> dict[str, object]:
        if not (session := next((one for one in self._holders() if one.number == number), None)):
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

    def _holders(self) -> list[Session]:
        with self._lock:
            return list(filter(self._slots.holds, self._threads))

    def _claim(self, session: Session, from_reserve: bool) -> Grant:
        settings = self._host.settings.current().settings
        with self._lock:
            if session in self._displaced:
                return Grant(has_slot=False)
            grant = (self._slots.claim_reserved if from_reserve else self._slots.claim)(session, settings)
            if grant.displaced:
                self._displace(grant.displaced, f"it gave way to {session.ae_title} at {session.address}")
            return grant

    def _make_room(self, address: str) -> bool:
        """Tell whether one more connection can be read. If need be, end one that has not spoken.

        That is the oldest of the address that has the most, so that a flood takes the place of its own connections.
        """
        settings = self._host.settings.current().settings
        most = settings.max_associations + MAX_WITHOUT_SLOT
        with self._lock:
            if len(self._threads) - len(self._displaced) < most:
                return True
            silent = [one for one in self._threads if one.rank is Rank.SILENT and one not in self._displaced]
            if not silent or len(self._displaced) >= most or not self._slots.could_admit_station(address, settings):
                return False
            counts = Counter(one.address for one in silent)
            self._displace(max(silent, key=lambda one: counts[one.address]), "it gave way to a newer connection")
            return True

    def _displace(self, claimant: Claimant, reason: str) -> None:
        self._slots.free(claimant)
        self._displaced.add(claimant)
        claimant.give_way(reason)

    def _run(self, session: Session) -> None:
        try:
            session.run()
        finally:
            self._forget(session)

    def _forget(self, session: Session) -> None:
        with self._lock:
            self._slots.free(session)
            self._displaced.discard(session)
            del self._threads[session]


def _join(threads: Iterable[threading.Thread], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
