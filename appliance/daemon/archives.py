"""Run the partitions in `serve`, each with its own index, services, job queue and storage policy."""

import logging
import sqlite3
import threading
import time
from collections import Counter
from contextlib import suppress
from typing import Any

from appliance.archive.database.tables import totals_table
from appliance.archive.partitions.online import MB, OnlineVolume
from appliance.archive.tiers.stubbing import Icons
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.daemon.index_monitor import IndexMonitor
from appliance.encoding.decoders import Decoders
from appliance.jobs import queue, triggers
from appliance.jobs.runner import Runner
from appliance.lifecycle.policy import StoragePolicy
from appliance.services.dispatch import Services
from appliance.services.retrieval.move_queue import MoveQueue
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.partitions import DEFAULT

log = logging.getLogger(__name__)

_ABANDONED_S = 24 * 3600  # An import or the web server can be killed in mid-file while `serve` runs for years.


class Archive:
    """One running partition: its DICOM services, its background threads and its last measured state."""

    def __init__(self, directory: DataDirectory, name: str, decoders: Decoders, move_queue: MoveQueue) -> None:
        self.settings = SettingsFile(directory.settings, name)
        self.volume = OnlineVolume(directory, self.settings, triggers, owns_drafts=True)
        storage = TieredStorage(directory, self.settings, self.volume, decoders)
        self.runner, self.storage_policy = Runner(storage), StoragePolicy(storage)
        self.services = Services(storage, Icons(storage), self.runner.requesters, move_queue)
        self.gate: str | None = "the archive is starting"
        self.totals: totals_table.Totals | None = None
        self.failed_jobs: dict[str, int] | None = None
        self.index_monitor = IndexMonitor(self.volume, self.settings, self.refresh_state)

    def start(self) -> None:
        self.runner.start()
        self.storage_policy.start()

    def stop(self, deadline: float) -> None:
        self.index_monitor.stop()
        self.runner.ask_to_stop()
        self.runner.wait(deadline)
        self.storage_policy.stop(deadline)
        self.volume.close()

    def refresh_state(self) -> None:
        """Refresh the gate, the totals and the counts of failed jobs, and remove abandoned draft files."""
        self.gate = self.volume.gate()
        self.volume.stamp_if_changed()
        with suppress(UnavailableError, sqlite3.Error, OSError), self.volume.partition().reading() as db:
            self.totals, self.failed_jobs = totals_table.get(db), queue.counts(db, queue.JobState.FAILED)
        with suppress(UnavailableError, OSError):
            self.volume.partition().files.clear_drafts(older_than=time.time() - _ABANDONED_S)


class Archives:
    """All the running partitions, which are started and stopped as the settings add and remove them."""

    def __init__(self, directory: DataDirectory, decoders: Decoders) -> None:
        self._directory, self._decoders, self._move_queue = directory, decoders, MoveQueue()
        self._lock = threading.Lock()
        self._is_started = self._is_monitored = False
        self.default = Archive(directory, DEFAULT, decoders, self._move_queue)
        self._by_name = {DEFAULT: self.default}

    def all(self) -> list[Archive]:
        """Return the partitions that the settings name now, after adding new ones and stopping removed ones."""
        with self._lock:
            titles = self.default.settings.current().titles
            for name in titles.keys() - self._by_name.keys():
                self._by_name[name] = Archive(self._directory, name, self._decoders, self._move_queue)
                if self._is_monitored:
                    self._by_name[name].index_monitor.start()
                if self._is_started:
                    self._by_name[name].start()
            for name in self._by_name.keys() - titles.keys():
                log.info("partition %s is removed", name)
                threading.Thread(target=self._by_name.pop(name).stop, args=[0], daemon=True).start()
            return [self._by_name[name] for name in titles]

    def called(self, title: str) -> Archive:
        """Return the partition with this called AE title, or else the default one, which turns the caller away."""
        name = self.default.settings.current().partition_called(title)
        return next((one for one in self.all() if one.settings.partition == name), self.default)

    def start_index_monitors(self) -> None:
        """Start the threads that check and repair the indexes.

        Call it before `start`, so that a lost index is being built while `serve` waits to begin.
        """
        with self._lock:
            self._is_monitored = True
            for one in self._by_name.values():
                one.index_monitor.start()

    def start(self) -> None:
        with self._lock:
            self._is_started = True
            for one in self._by_name.values():
                one.start()

    def running_jobs(self, partition: str) -> list[int]:
        return self._by_name[partition].runner.running() if partition in self._by_name else []

    def state(self) -> dict[str, Any]:
        """Return the combined state of all partitions, as of the last `refresh_state`.

        An entry about a partition other than the default one begins with that partition's AE title.
        """
        every, gates, quotas, failed, peers = self.all(), [], {}, Counter[str](), dict[str, str]()
        tasks, corrections = dict[str, str](), list[str]()
        for one in every:
            settings = one.settings.current().settings
            its = "" if one is self.default else f"{settings.ae_title}: "
            gates += [its + one.gate] if one.gate and (one is self.default or one.totals) else []
            failed.update({its + station: count for station, count in (one.failed_jobs or {}).items()})
            asked = {peer.ae_title for peer in one.settings.current().stations if peer.span or peer.forward_moves}
            peers |= {its + title: fault for title, fault in one.services.federation.faults().items() if title in asked}
            tasks |= {its + task: fault for task, fault in one.runner.faults().items()}
            corrections += [its + fault for fault in one.runner.correction_faults() or ()]
            if settings.quota_mb and one.totals:
                quotas[settings.ae_title] = [one.totals.bytes / MB, settings.quota_mb]
        is_known = self.default.totals is not None
        return {
            "gate": next(iter(gates), None),
            "instances": sum(one.totals.instances for one in every if one.totals) if is_known else None,
            "failed_jobs": failed if is_known else None,
            "quotas": quotas,
            "task_faults": tasks,
            "correction_faults": None if self.default.runner.correction_faults() is None else corrections,
            "spanned_faults": peers,
            "storage": _together([one.storage_policy.state for one in every if one.storage_policy.state]),
        }


def _together(states: list[dict[str, Any]]) -> dict[str, Any] | None:
    """Merge the partitions' storage states: counts add up, and otherwise the first value that is not None wins."""

    def join(one: Any, other: Any) -> Any:
        if isinstance(one, dict) and isinstance(other, dict):
            return {key: join(one.get(key), other.get(key)) for key in one | other}
        return one + other if isinstance(one, int) and isinstance(other, int) else other if one is None else one

    joined = None
    for state in states:
        joined = join(joined, state) | {"volumes": state["volumes"]}
    return joined
