"""Limit how many C-MOVEs send at once. The others wait, by priority and then in order of arrival."""

import itertools
import threading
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
        self._waiting: set[tuple[int, int]] = set()
        self._sending = 0

    @contextmanager
    def slot(self, priority: Priority, settings: Settings, tick: Callable[[], None]) -> Iterator[None]:
        kept = 0 if priority is Priority.HIGH else settings.reserved_associations
        limit = max(settings.moves_at_once - kept, 1)
        limit += priority is Priority.HIGH and 0 < limit <= settings.reserved_associations
        with self._changed:
            self._waiting.add(place := (-priority, next(self._numbers)))
        try:
            while not self._begin(place, limit):
                tick()
        except BaseException:
            with self._changed:
                self._waiting.discard(place)
                self._changed.notify_all()
            raise
        try:
            yield
        finally:
            with self._changed:
                self._sending -= 1
                self._changed.notify_all()

    def _begin(self, place: tuple[int, int], limit: int) -> bool:
        with self._changed:
            if not self._changed.wait_for(lambda: self._sending < limit and place == min(self._waiting), _TICK_S):
                return False
            self._waiting.remove(place)
            self._sending += 1
            self._changed.notify_all()
            return True
