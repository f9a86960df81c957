"""The online volume, which can be absent, and the admission gate that guards its free space."""

import fcntl
import logging
import os
import sqlite3
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance import durable
from appliance.archive.correction_records import correction_table
from appliance.archive.database import index_check
from appliance.archive.database.tables import totals_table
from appliance.archive.indexing.recovery import Listener
from appliance.archive.partitions.partition import CHECK_WANTED_NAME, Partition
from appliance.archive.unavailable import DamagedIndexError, UnavailableError
from appliance.errors import ApplianceError
from appliance.settings.data_directory import index_records, label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.disk_stamp import OUT_OF_DATE, DiskStamp
from appliance.settings.file import SettingsFile
from appliance.settings.values import Settings
from appliance.system import updates

log = logging.getLogger(__name__)

MB = 1024 * 1024
BRIEF_REPAIR_WAIT_S = 2
_REPAIR_WAIT_S = 15
_OPEN_WAIT_S = 10


@dataclass(frozen=True)
class Space:
    free_mb: int
    total_mb: int

    @classmethod
    def of(cls, path: Path) -> "Space":
        stat = os.statvfs(path)
        return cls(stat.f_bavail * stat.f_frsize // MB, stat.f_blocks * stat.f_frsize // MB)


class OnlineVolume:
    """The data disk as one partition uses it: opens the partition, and says whether instances can be stored."""

    def __init__(
        self,
        directory: DataDirectory,
        settings: SettingsFile,
        listener: Listener | None = None,
        *,
        owns_drafts: bool = False,
    ) -> None:
        """Only the one `serve` process owns the drafts, and clears those that a crash left."""
        # For so long after damage was found, a caller waits for the repair, which on a small archive is enough.
        self.repair_wait_s: float = BRIEF_REPAIR_WAIT_S if owns_drafts else _REPAIR_WAIT_S
        self.directory, self.settings_file = directory, settings
        self.root = directory.online
        self.partition_root = self.root / "partitions" / settings.partition
        self._hold, self._serve_lock = directory.hold, directory.serve_lock
        self._listener = listener
        self._owns_drafts = owns_drafts
        self._lock = threading.Lock()
        self._partition: Partition | None = None
        self._device = 0
        self._stamp = None if updates.is_appliance() else DiskStamp(directory)
        self._stamped: tuple[int, int] | None = None  # How far the partition had come when the disk was stamped.

    @property
    def name(self) -> str:
        """The partition's name."""
        return self.settings_file.partition

    @property
    def settings(self) -> Settings:
        return self.settings_file.current().settings

    def partition(self) -> Partition:
        """Return the open partition. Each call checks that its disk is still there, and opens it again if need be."""
        while True:
            try:
                return self._partition_now()
            except DamagedIndexError:
                if not self._wait_for_repair():
                    raise

    def is_check_wanted(self) -> bool:
        """Whether a process has met an error that damage to the index may have caused."""
        return (self.partition_root / CHECK_WANTED_NAME).exists()

    def _wait_for_repair(self) -> bool:
        """Wait briefly for a repair of the index, and return whether one has just ended."""
        with suppress(OSError):
            while damage := index_records.damage(self.partition_root):
                if damage.obstacle or abs(time.time() - damage.found) > self.repair_wait_s:
                    return False
                time.sleep(0.05)
            repair = index_records.last_repair(self.partition_root)
            return repair is not None and abs(time.time() - repair.repaired) < 1
        return False

    def _partition_now(self) -> Partition:
        if not self._lock.acquire(timeout=_OPEN_WAIT_S):
            raise UnavailableError("the index is being built from the files")
        try:
            if self._partition and not self._is_usable(self._partition):
                self._close()
            self._partition = self._partition or self._open()
            return self._partition
        except DamagedIndexError:
            raise
        except label.LaterFormatError as error:
            raise UnavailableError(str(error)) from None
        except OSError as error:
            raise UnavailableError(f"the data disk cannot be used: {error.strerror}") from error
        except sqlite3.Error as error:
            raise UnavailableError(f"the index cannot be opened: {error}") from error
        finally:
            self._lock.release()

    def close(self) -> None:
        if self._lock.acquire(timeout=1):  # Otherwise an index is being built, which goes on at the next start.
            try:
                self.stamp_if_changed()
                self._close()
            finally:
                self._lock.release()

    def stamp_if_changed(self) -> None:
        """On a host, make earlier copies of the disk out of date if an image or a correction has come."""
        with suppress(ApplianceError, OSError, sqlite3.Error):  # The gate reports a disk that cannot be used.
            partition = self._partition
            if self._stamp and partition and partition.is_current() and (now := _reached(partition)) != self._stamped:
                self._stamp.advance()
                self._stamped = now

    def space(self) -> Space:
        return Space.of(self.root)

    def shortage(self) -> str | None:
        """Return why the disk can take no more (a hold, or too little space or inodes), or None."""
        with suppress(FileNotFoundError):
            return self._hold.read_text(errors="replace") or "storage is on hold"
        stat = os.statvfs(self.root)
        free_mb, needed_mb = stat.f_bavail * stat.f_frsize // MB, self.settings.min_free_mb
        if free_mb < needed_mb:
            return f"disk full: {free_mb} MB free, min_free_mb is {needed_mb}"
        return "disk full: no inodes left" if stat.f_files and not stat.f_favail else None

    def gate(self) -> str | None:
        """Why storage is refused, or None while the gate is open. It is read afresh each time, so it reopens itself."""
        try:
            self.partition()
            return "the data disk is read-only" if os.statvfs(self.root).f_flag & os.ST_RDONLY else self.shortage()
        except UnavailableError as error:
            return str(error)
        except OSError as error:
            return f"the data disk cannot be used: {error.strerror}"

    def _is_usable(self, partition: Partition) -> bool:
        """Tell whether the open partition can still be used, or has to be opened again.

        Raises DamagedIndexError while it waits for a repair by `serve`.
        """
        if self.root.stat().st_dev != self._device:
            return False
        if (fault := index_check.absence(partition.index_path)) and partition.files.objects.exists():
            partition.report_damage(fault)
        try:
            partition.require_sound()
        except DamagedIndexError:
            if partition.is_writing() or self._is_served():
                raise
            return False
        return partition.is_current()

    def _is_served(self) -> bool:
        """Whether `serve` runs, and so does the repairs."""
        if self._owns_drafts:
            return True
        try:
            with self._serve_lock.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def _close(self) -> None:
        partition, self._partition = self._partition, None
        if partition:
            partition.close()

    def _open(self) -> Partition:
        self._require_label()
        if self._stamp and self._stamp.is_behind():
            raise UnavailableError(OUT_OF_DATE)
        for name in ("objects", "incoming"):
            durable.make_directory(self.partition_root / name, inside=self.root)
        self._device = self.root.stat().st_dev
        is_alone = not self._is_served()
        partition = Partition(
            self.partition_root,
            self.settings_file.current,
            self._listener,
            repair=is_alone,
            check_log=is_alone or self._owns_drafts,
        )
        if self._owns_drafts and (count := partition.files.clear_drafts()):
            log.info("removed %d unfinished files", count)
        # `serve` stamps at each start, for what a crash may have left unstamped.
        self._stamped = _reached(partition) if self._stamp and not self._owns_drafts else None
        return partition

    def _require_label(self) -> None:
        try:
            if label.read_label(self.root):
                return
        except ApplianceError as error:
            raise UnavailableError(str(error)) from None
        if not os.path.ismount(self.root.resolve()):
            raise UnavailableError(f"the data disk is not mounted at {self.root}")
        with durable.locked(self.root):
            if label.read_label(self.root):
                return
            if any(path.name != "lost+found" and path.suffix != ".part" for path in self.root.iterdir()):
                raise UnavailableError(f"the disk at {self.root} is neither empty nor labelled as ours")
            label.write_label(self.root)


def _reached(partition: Partition) -> tuple[int, int]:
    """Return the numbers of a partition's last file and its last correction."""
    with partition.reading() as db:
        return totals_table.get(db).last_file, correction_table.last(db)
