"""Queue requests from other threads for the peer of an accepted association.

They are sent one at a time, while the association is idle.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from appliance.encoding.dataset.attributes import Attributes
from appliance.wire.dimse import Command


@dataclass(frozen=True)
class QueuedRequest:
    """A queued request, with the future that receives its response."""

    context_id: int
    command: Attributes
    data: bytes
    answer: Future[Command | None] = field(default_factory=Future)  # None, if the association ends first.


class Outbox:
    def __init__(self, interrupt_wait: Callable[[], None]) -> None:
        self.is_open = True
        self._interrupt_wait = interrupt_wait
        self._lock = threading.Lock()
        self._queued: deque[QueuedRequest] = deque()
        self._first_is_sent = False

    def post(self, context_id: int, command: Attributes, data: bytes) -> Future[Command | None]:
        queued = QueuedRequest(context_id, command, data)
        with self._lock:
            if self.is_open:
                self._queued.append(queued)
            else:
                queued.answer.set_result(None)
        self._interrupt_wait()
        return queued.answer

    def next_to_send(self) -> QueuedRequest | None:
        with self._lock:
            if self._first_is_sent or not self._queued:
                return None
            self._first_is_sent = True
            return self._queued[0]

    def take_answer(self, response: Command) -> None:
        with self._lock:
            if self._first_is_sent and self._queued:
                self._first_is_sent = False
                self._queued.popleft().answer.set_result(response)

    def close(self) -> None:
        with self._lock:
            self.is_open = False
            while self._queued:
                self._queued.popleft().answer.set_result(None)
