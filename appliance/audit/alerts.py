"""Send security alerts about refused callers to the audit trail, at a limited rate.

The limit is needed because anyone on the network can cause any number of refusals.
"""

import threading
import time
from collections import Counter

from appliance.audit.events import AuditTrail
from appliance.audit.message import Code, Party

PERIOD_S = 60
MAX_FOR_ONE_HOST = 10
MAX_FOR_ALL = 100


class Alerts:
    """A rate limiter for audit messages about refusals, per host and in total."""

    def __init__(self, trail: AuditTrail) -> None:
        self._trail = trail
        self._lock = threading.Lock()
        self._told = Counter[str]()
        self._untold = 0
        self._since = time.monotonic()

    def refused(self, caller: Party, kind: Code, reason: str, trail: AuditTrail | None = None) -> None:
        """Audit a refusal unless the limit is reached. `trail` is that of the called partition, if that is known."""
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
        """Once the period is over, begin a new one, and audit how many refusals got no message of their own."""
        with self._lock:
            if time.monotonic() - self._since < after_s:
                return
            untold, self._untold, self._told, self._since = self._untold, 0, Counter(), time.monotonic()
        if untold:
            self._trail.refused(None, Code.NODE_AUTHENTICATION, f"{untold} more refusals have no message of their own")
