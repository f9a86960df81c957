"""Run recurring work in the background. Every such loop is a `Worker`, so all stop, back off and report alike."""

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from appliance.errors import ApplianceError, CancelledError, TryLaterError

log = logging.getLogger(__name__)

T = TypeVar("T")

UNTIL_WOKEN = math.inf
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 1, 60


class PeriodicTask:
    """Remembers when a task last ran and why it fails, so that several can share a worker and fail apart.

    A failure is logged once, as `name` and its cause, and the task is retried with exponential backoff.
    """

    def __init__(self, name: str, longest_backoff_s: float = _LONGEST_BACKOFF_S) -> None:
        self.name = name
        self.fault: str | None = None
        self._longest_backoff_s = longest_backoff_s
        self._done_at, self._retry_at, self._backoff_s = -math.inf, -math.inf, 0.0
        self._done_under: object = None

    def run_if_due(self, work: Callable[[], T], *, every_s: float = 0, under: object = None) -> T | None:
        """Run `work` if `every_s` have passed since it last succeeded, or if the settings `under` have changed.

        Returns its result, or None if it was not due or has raised.
        """
        now = time.monotonic()
        if now < self._retry_at or (now - self._done_at < every_s and under == self._done_under):
            return None
        try:
            result = work()
        except (TryLaterError, CancelledError):
            return None
        except Exception as error:
            if not _is_foreseen(error):
                if self._fail(f"an unexpected {type(error).__name__}; see `log`"):
                    log.exception("%s met a fault of ours", self.name)
            elif self._fail(str(getattr(error, "strerror", None) or error)):
                log.error("%s fails: %s", self.name, self.fault)
            return None
        if self.fault:
            log.info("%s works again", self.name)
        self.fault, self._backoff_s, self._done_at, self._done_under = None, 0, now, under
        return result

    def seconds_to_retry(self) -> float | None:
        """Return how long a task that has failed is still put off, or None if it is not."""
        return left if (left := self._retry_at - time.monotonic()) > 0 else None

    def _fail(self, fault: str) -> bool:
        """Record a failure and put off the next try. Return whether the fault is a new one."""
        self._backoff_s = min(max(2 * self._backoff_s, _FIRST_BACKOFF_S), self._longest_backoff_s)
        self._done_at, self._retry_at = -math.inf, time.monotonic() + self._backoff_s
        is_new, self.fault = fault != self.fault, fault
        return is_new


class Worker:
    """Calls `work` again and again until it is asked to stop. No exception ends it.

    `work` returns the seconds to wait before the next call, or None for `every_s`. If it takes long, it raises
    CancelledError once `stopping` is set. Setting `woken` cuts a wait short, but not the backoff after a failure.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[], float | None],
        every_s: float,
        *,
        longest_backoff_s: float = _LONGEST_BACKOFF_S,
        woken: threading.Event | None = None,
    ) -> None:
        self.task = PeriodicTask(name, longest_backoff_s)
        self.woken, self.stopping = woken or threading.Event(), threading.Event()
        self._work, self._every_s = work, every_s
        self._thread = threading.Thread(target=self.run, name=name, daemon=True)

    def start(self) -> None:
        """Run on a thread of its own."""
        self._thread.start()

    def run(self) -> None:
        """Run on the calling thread."""
        while True:
            self.woken.clear()
            if self.stopping.is_set():
                return
            if (wait_s := self.task.run_if_due(self._work)) is None:
                usual_s = min(self._every_s, _FIRST_BACKOFF_S) if self.task.fault else self._every_s
                wait_s = self.task.seconds_to_retry() or usual_s
            self.woken.wait(None if wait_s == UNTIL_WOKEN else wait_s)

    def is_running(self) -> bool:
        return self._thread.is_alive()

    def ask_to_stop(self) -> None:
        self.stopping.set()
        self.woken.set()

    def wait(self, deadline: float) -> None:
        """Wait for the thread to end, but not past this time of `time.monotonic`."""
        if self.is_running():
            self._thread.join(max(deadline - time.monotonic(), 0))


def _is_foreseen(error: Exception) -> bool:
    """Tell a disk, a peer or a setting that is at fault from a fault in our code."""
    is_damage = type(error) is sqlite3.DatabaseError  # Its other subclasses mean a wrong statement.
    return is_damage or isinstance(error, ApplianceError | OSError | sqlite3.OperationalError)
