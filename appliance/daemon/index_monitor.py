"""The worker of `serve` that checks a partition's index for damage, and repairs it, whichever process found it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from appliance.archive.files import Files
from appliance.archive.indexing import index_repair
from appliance.archive.partitions.online import OnlineVolume
from appliance.errors import CancelledError
from appliance.settings.data_directory import index_records
from appliance.settings.file import SettingsFile
from appliance.workers import Worker

_POLL_S = 0.25
_FIRST_CHECK_S = 5
_CHECK_EVERY_S = (20, 86_400)  # At least and at most. In between, checks take a thousandth of the time.
_REST_FACTOR = 3  # A long check rests so many times as long as it works.


class IndexMonitor:
    """Checks one partition's index periodically, and repairs it once damage is recorded."""

    def __init__(self, volume: OnlineVolume, settings: SettingsFile, on_repaired: Callable[[], None]) -> None:
        self._volume, self._settings, self._on_repaired = volume, settings, on_repaired
        self._files = Files(volume.partition_root)
        self._worker = Worker(f"checking the index of partition {settings.partition}", self._check_or_repair, _POLL_S)
        self._check_at = time.monotonic() + _FIRST_CHECK_S
        self._checked_at = -math.inf
        self._rested_at = 0.0

    def start(self) -> None:
        self._worker.start()

    def stop(self) -> None:
        """Ask the thread to stop. A repair that is cut short goes on at the next start."""
        self._worker.ask_to_stop()

    def wait_for_repair(self, deadline: float) -> None:
        with suppress(OSError):
            while (damage := index_records.damage(self._files.root)) and not damage.obstacle:
                if time.monotonic() > deadline or self._worker.stopping.wait(_POLL_S / 5):
                    return

    def _check_or_repair(self) -> None:
        now = time.monotonic()
        if index_records.damage(self._files.root):
            with index_repair.exclusively(self._files):
                index_repair.repair(self._files, self._settings.current())
            self._on_repaired()
        elif now >= self._check_at or (now >= self._checked_at + _FIRST_CHECK_S and self._volume.is_check_wanted()):
            partition, self._rested_at, cpu_s = self._volume.partition(), now, time.thread_time()
            partition.check(self._rest)
            self._checked_at = time.monotonic()
            least_s, most_s = _CHECK_EVERY_S
            self._check_at = self._checked_at + min(max(1000 * (time.thread_time() - cpu_s), least_s), most_s)

    def _rest(self) -> None:
        """Pause a check, so that senders have the disk and the interpreter for most of the time.

        Raises CancelledError if the thread is to stop or a repair is needed.
        """
        rest_s = min(_REST_FACTOR * (time.monotonic() - self._rested_at), 1)
        if self._worker.stopping.wait(rest_s) or index_records.damage(self._files.root):
            raise CancelledError
        self._rested_at = time.monotonic()
