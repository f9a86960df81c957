"""Limit how many C-MOVEs send at once. The others wait, by priority and then in order of arrival."""

import itertools
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from appliance.scu.priority import Priority
from appliance.settings.values import Settings

_TICK_S = 0.25


class MoveQueue:
    """The priority queue of the C-MOVEs that wait to send."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._numbers = itertools.count()
        self._waiting: dict[tuple[int, int], tuple[str, int]] = {}  # By place: the destination, and its limit.
        self._sending = Counter[str]()  # By destination.

    @contextmanager
    def slot(
        self, priority: Priority, settings: Settings, tick: Callable[[], None], destination: str = ""
    ) -> Iterator[None]:
        """Wait for a turn to send. A move whose destination has `moves_per_station` holds up no other."""
        kept = 0 if priority is Priority.HIGH else settings.reserved_associations
        limit = max(settings.moves_at_once - kept, 1)
        limit += priority is Priority.HIGH and 0 < limit <= settings.reserved_associations
        with self._changed:
            place = (-priority, next(self._numbers))
            self._waiting[place] = (destination, settings.moves_per_station or sys.maxsize)
        try:
            while not self._begin(place, limit):
                tick()
        except BaseException:
            with self._changed:
                self._waiting.pop(place, None)
                self._changed.notify_all()
            raise
        try:
            yield
        finally:
            with self._changed:
                self._sending[destination] -= 1
                self._changed.notify_all()

    def _begin(self, place: tuple[int, int], limit: int) -> bool:
        with self._changed:
            if not self._changed.wait_for(lambda: self._sending.total() < limit and place == self._next(), _TICK_S):
                return False
            self._sending[self._waiting.pop(place)[0]] += 1
            self._changed.notify_all()
            return True

    def _next(self) -> tuple[int, int] | None:
        free = (place for place, (destination, most) in self._waiting.items() if self._sending[destination] < most)
        return min(free, default=None)
