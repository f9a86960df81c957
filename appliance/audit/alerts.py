"""Tell of refused callers, but of only so many a minute: anyone on the network can be refused without end."""

import threading
import time
from collections import Counter

from appliance.audit.events import Trail
from appliance.audit.message import Code, Party

PERIOD_S = 60
MAX_FOR_ONE_HOST = 10
MAX_FOR_ALL = 100


class Alerts:
    def __init__(self, trail: Trail) -> None:
        self._trail = trail
        self._lock = threading.Lock()
        self._told = Counter[str]()
        self._untold = 0
        self._since = time.monotonic()

    def refused(self, caller: Party, kind: Code, reason: str, trail: Trail | None = None) -> None:
        """`trail` is that of the partition that was called, if that is known."""
        if self.may_tell(caller.host):
            (trail or self._trail).refused(caller, kind, reason)

    def may_tell(self, host: str) -> bool:
        """Count a refusal, and say whether it is to have a message of its own."""
        with self._lock:
            if self._told[host] >= MAX_FOR_ONE_HOST or self._told.total() >= MAX_FOR_ALL:
                self._untold += 1
                return False
            self._told[host] += 1
            return True

    def sum_up(self, after_s: float = PERIOD_S) -> None:
        """Begin a new period if this one is over, and tell how many it left out."""
        with self._lock:
            if time.monotonic() - self._since < after_s:
                return
            untold, self._untold, self._told, self._since = self._untold, 0, Counter(), time.monotonic()
        if untold:
            self._trail.refused(None, Code.NODE_AUTHENTICATION, f"{untold} more refusals have no message of their own")
