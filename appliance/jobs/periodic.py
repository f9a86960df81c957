"""A task that recurs, and that fails without stopping any other."""

import logging
import math
import sqlite3
import time
from collections.abc import Callable

from appliance.archive.unavailable import ReindexRunningError, UnavailableError
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1, 60


class PeriodicTask:
    """Remembers when a task last ran and why it fails. After a failure it is retried with exponential backoff."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fault: str | None = None
        self._done_at, self._retry_at, self._pause_s = -math.inf, -math.inf, 0
        self._done_under: object = None

    def run_if_due(self, work: Callable[[], object], *, every_s: float = 0, under: object = None) -> None:
        """Run `work` if `every_s` have passed since it last succeeded, or if the settings `under` have changed."""
        now = time.monotonic()
        if now < self._retry_at or (now - self._done_at < every_s and under == self._done_under):
            return
        try:
            work()
        except UnavailableError:  # The gate reports that.
            return
        except ReindexRunningError:
            self._retry_at = now + _FIRST_PAUSE_S
        except (ApplianceError, OSError, sqlite3.OperationalError) as error:
            if self._fail(str(getattr(error, "strerror", None) or error)):
                log.error("%s fails: %s", self.name, self.fault)
        except Exception as error:
            if self._fail(f"an unexpected {type(error).__name__}; see `log`"):
                log.exception("%s met a fault of ours", self.name)
        else:
            if self.fault:
                log.info("%s works again", self.name)
            self.fault, self._pause_s, self._done_at, self._done_under = None, 0, now, under

    def _fail(self, fault: str) -> bool:
        """Record a failure and put off the next try. Return whether the fault is a new one."""
        self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        self._done_at, self._retry_at = -math.inf, time.monotonic() + self._pause_s
        is_new, self.fault = fault != self.fault, fault
        return is_new
