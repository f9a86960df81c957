"""The thread of `serve` that brings stored data up to date after an update, while the archive serves."""

import logging
import sqlite3
import threading
import time

from appliance.archive.database import index, index_migrations
from appliance.archive.partitions import backfills
from appliance.archive.partitions.online import OnlineVolume, UnavailableError
from appliance.daemon.archives import Archives
from appliance.errors import ApplianceError
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import updates

log = logging.getLogger(__name__)

_POLL_S = 5
_LEAST_PAUSE_S = 0.01


class Upgrade:
    """Raises each partition's data format, migrates its index and runs its backfills, in the background."""

    def __init__(self, directory: DataDirectory, archives: Archives) -> None:
        self._directory, self._archives = directory, archives
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="upgrade", daemon=True)
        self._faults: dict[OnlineVolume, str] = {}  # The last that was logged.

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Stop the thread. A batch that is cut short is rolled back, and done again at the next start."""
        self._stopping.set()
        self._thread.join(1)

    def _run(self) -> None:
        pause_s = 0.0
        while not self._stopping.wait(pause_s):
            began = time.monotonic()
            has_worked = [self._try(one.volume) for one in self._archives.all()]
            # Senders have the partition's lock for at least half of the time.
            pause_s = max(time.monotonic() - began, _LEAST_PAUSE_S) if any(has_worked) else _POLL_S

    def _try(self, volume: OnlineVolume) -> bool:
        try:
            return self._step(volume)
        except UnavailableError:
            pass  # The gate reports that.
        except (ApplianceError, OSError, sqlite3.Error) as error:
            if self._faults.get(volume) != str(error):
                log.warning("stored data cannot be migrated just now: %s", error)
            self._faults[volume] = str(error)
        except Exception:
            log.exception("migrating stored data met a fault of ours")
        return False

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
