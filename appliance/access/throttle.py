"""Slow down password guessing with a delay that grows after each failure.

The failures are kept on disk, so that neither a restart nor a change to the other console ends a delay.
"""

import json
import time
from contextlib import suppress

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory

MAX_DELAY_S = 300
MAX_NAMES = 1000


class Throttle:
    def __init__(self, directory: DataDirectory, file: str = "failures.json") -> None:
        self._path = directory.service / file
        self._failures: dict[str, tuple[int, float]] = {}  # By name: how many in a row, and when the last was.
        self._unsaved = False

    def wait_s(self, name: str) -> float:
        """How long until `name` may try again: 2 s after one failure, and twice as long after each further one."""
        self._load()
        count, last = self._failures.get(name, (0, 0))
        delay_s: int = min(2 ** min(count, 16), MAX_DELAY_S) if count else 0
        return max(0, min(last + delay_s - time.time(), delay_s))  # The clock may have been set back.

    def count_attempt(self, *names: str) -> None:
        """Count a failure for each name. Call it before the password check, so that an interrupted attempt counts."""
        self._load()
        for name in names:
            self._failures[name] = (self._failures.pop(name, (0, 0))[0] + 1, time.time())
        self._failures = dict(list(self._failures.items())[-MAX_NAMES:])  # The latest to fail are last.
        self._save()

    def forgive(self, *names: str) -> None:
        self._load()
        for name in names:
            self._failures.pop(name, None)
        self._save()

    def _load(self) -> None:
        if not self._unsaved:
            with suppress(OSError, ValueError, TypeError, AttributeError):
                rows = json.loads(self._path.read_bytes()).items()
                self._failures = {name: (int(count), float(last)) for name, (count, last) in rows}

    def _save(self) -> None:
        self._unsaved = True
        with suppress(OSError):  # A full disk must not lock the engineer out.
            durable.make_directory(self._path.parent)
            durable.write_file(self._path, json.dumps(self._failures).encode())
            self._unsaved = False
