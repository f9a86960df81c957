"""The worker of `serve` that brings stored data up to date after an update, while the archive serves."""

import time
from functools import partial

from appliance.archive.database import index, index_migrations
from appliance.archive.partitions import backfills
from appliance.archive.partitions.online import OnlineVolume
from appliance.daemon.archives import Archives
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import updates
from appliance.workers import PeriodicTask, Worker

_POLL_S = 5
_LEAST_PAUSE_S = 0.01


class Upgrade:
    """Raises each partition's data format, migrates its index and runs its backfills, in the background."""

    def __init__(self, directory: DataDirectory, archives: Archives) -> None:
        self._directory, self._archives = directory, archives
        self._worker = Worker("migrating stored data", self._step_each, _POLL_S)
        self._tasks: dict[str, PeriodicTask] = {}  # By partition, so that one's fault holds up no other.

    def start(self) -> None:
        self._worker.start()

    def stop(self) -> None:
        """Stop the worker. A batch that is cut short is rolled back, and done again at the next start."""
        self._worker.ask_to_stop()
        self._worker.wait(time.monotonic() + 1)

    def _step_each(self) -> float | None:
        began, has_worked = time.monotonic(), False
        for archive in self._archives.all():
            name = archive.settings.partition
            task = self._tasks.setdefault(name, PeriodicTask(f"migrating partition {name}", _POLL_S))
            has_worked |= bool(task.run_if_due(partial(self._step, archive.volume)))
        # Senders have the partition's lock for at least half of the time.
        return max(time.monotonic() - began, _LEAST_PAUSE_S) if has_worked else None

    def _step(self, volume: OnlineVolume) -> bool:
        """Do the next piece of work for one partition. Returns False if there is none."""
        partition = volume.partition()
        if label.directory_format(self._directory.path) < label.FORMAT_VERSION and not updates.is_appliance():
            self._directory.raise_format()  # On the appliance `system` does, once the slot has passed its trial.
        if (label.disk_format(volume.root) or 0) < (wanted := label.directory_format(self._directory.path)):
            label.raise_disk_format(volume.root, wanted)
        with partition.reading() as db:
            is_behind = bool(index_migrations.pending(db, partition.index_path))
        if is_behind:
            with partition.writing() as db:
                index.migrate(db, partition.index_path)
        return backfills.run_batch(partition)
