"""Counters of what one process has done for a partition since it started, for the metrics."""

import threading
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Ending(StrEnum):
    SUCCESS = "success"
    WARNING = "warning"
    FAILURE = "failure"


@dataclass
class Requests:
    """The requests of one operation: their counts by result, a histogram of their durations, and their total time."""

    endings: dict[str, int] = field(default_factory=lambda: dict.fromkeys(Ending, 0))
    buckets: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS_S) + 1))
    seconds: float = 0


class Counters:
    """Thread-safe counters of stores, refusals, associations and requests.

    No key comes from a peer, so they stay small.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._instances = self._bytes = 0
        self._refusals, self._associations = Counter[str](), Counter[str]()
        self._operations = defaultdict[str, Requests](Requests)

    def stored(self, length: int) -> None:
        with self._lock:
            self._instances += 1
            self._bytes += length

    def refused(self, status: int) -> None:
        with self._lock:
            self._refusals[f"{status:04X}"] += 1

    def called(self, *, is_accepted: bool) -> None:
        with self._lock:
            self._associations["accepted" if is_accepted else "rejected"] += 1

    def answered(self, operation: str, ending: Ending, seconds: float) -> None:
        with self._lock:
            requests = self._operations[operation]
            requests.endings[ending] += 1
            requests.buckets[bisect_left(BUCKETS_S, seconds)] += 1
            requests.seconds += seconds

    def describe(self) -> dict[str, Any]:
        with self._lock:
            return {
                "instances": self._instances,
                "bytes": self._bytes,
                "refusals": dict(self._refusals),
                "associations": dict(self._associations),
                "operations": {name: asdict(requests) for name, requests in self._operations.items()},
            }
