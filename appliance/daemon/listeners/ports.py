"""A port that opens, moves and closes with its setting, while `serve` runs."""

import logging
import selectors
import socket
from collections.abc import Callable
from functools import partial

from appliance.errors import ApplianceError
from appliance.wire import listeners

log = logging.getLogger(__name__)


class Port:
    """One listening port and its sockets. Without `accept`, another process takes the connections.

    Use it only on the thread that runs the selector.
    """

    def __init__(
        self,
        purpose: str,
        bind: str | None,
        selector: selectors.BaseSelector,
        accept: Callable[[socket.socket], None] | None,
    ) -> None:
        self.addresses: list[str] = []
        self.fault: str | None = None
        self._purpose, self._bind, self._selector, self._accept = purpose, bind, selector, accept
        self.number = 0
        self.sockets: list[socket.socket] = []

    def move_to(self, number: int, choice: str) -> None:
        """Listen on port `number`, or on none if it is 0. `choice` tells the operator how to choose another.

        A port that cannot be opened sets `fault`, and is tried again with the next call.
        """
        if number == self.number and not self.fault:
            return
        self.close()
        self.number = number
        try:
            self.sockets = listeners.listen(self._bind, number, choice) if number else []
        except ApplianceError as error:
            self._fail(str(error))
            return
        self.fault = None
        for sock in self.sockets:
            sock.setblocking(False)
            if self._accept:
                self._selector.register(sock, selectors.EVENT_READ, partial(self._accept, sock))
        places = [listeners.describe(*sock.getsockname()[:2]) for sock in self.sockets]
        self.addresses = [f"{place} ({self._purpose})" for place in places]
        log.info("%s is %s", self._purpose, f"on {', '.join(places)}" if places else "off")

    def withhold(self, number: int, reason: str) -> None:
        """Close the port and record `reason` as its fault, because another listener has that number."""
        self.close()
        self.number = number
        self._fail(reason)

    def close(self) -> None:
        for sock in self.sockets:
            if self._accept:
                self._selector.unregister(sock)
            sock.close()
        self.sockets, self.addresses = [], []

    def _fail(self, reason: str) -> None:
        if (fault := f"{self._purpose}: {reason}") != self.fault:
            log.error("%s", fault)
        self.fault = fault
