"""Find images and corrections that are only on other copies of the data disk, and mount those for `disk import`."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.system.archive_disk import holdings
from appliance.system.archive_disk.copy_choice import DiskCopy
from appliance.system.archive_disk.disk_copies import DiskCopies
from appliance.system.archive_disk.holdings import Holdings
from appliance.system.archive_disk.progress import Progress
from appliance.system.storage import snapshot
from appliance.system.storage.disks import Device
from appliance.system.storage.removable_media import MountLease


class OtherDisks:
    """Compares other disks with the data disk, and lends one at a time to `disk import`.

    Not thread-safe, except that anyone may read `findings`. `uuid` is always that of the data disk.
    """

    def __init__(self, copies: DiskCopies, progress: Progress, archive: Path, mount_point: Path) -> None:
        self._copies, self._progress, self._archive = copies, progress, archive
        self._lease = MountLease(mount_point, "a disk for `disk import`")
        self._lent = Holdings()  # What the lent disk had beyond the archive when it was lent.
        self.findings: dict[str, str] = {}  # By a disk's name: what it holds that the archive may lack.

    def clear(self) -> None:
        """Unmount any disk that an earlier `system` process left lent."""
        self._lease.clear()

    def forget(self) -> None:
        self.findings = {}

    def finding_on(self, disk: Device) -> str | None:
        findings = self.findings
        return next((findings[part.name] for part in disk.walk() if part.name in findings), None)

    def compare(self, unused: Sequence[Device], uuid: str) -> None:
        """Find the copies of the archive that hold something which it lacks."""
        record = self._progress.record(uuid)
        self.findings = {
            device.name: text
            for copy in self._copies.on(unused)
            if copy.uuid == uuid and not (copy.is_half and record.may_rejoin(copy.superblocks[0]))
            if (text := self._describe_extra(copy, uuid))
            for device in copy.devices
        }

    def describe(self, chosen: Sequence[Device], uuid: str | None) -> dict[str, str]:
        """Say which images would be lost with each of these disks. `uuid` is None while there is no data disk."""
        return {
            disk.name: self._describe_extra(copy, uuid)
            or "a copy of the archive with no images or corrections of its own"
            for disk in chosen
            for copy in self._copies.on([disk])
        }

    def require_idle(self) -> None:
        if self._lease.is_lent:
            raise ApplianceError("`disk import` is reading a disk; try again when it has finished")

    def lend(self, disk: Device, pid: int) -> str:
        if not (copy := next(iter(self._copies.on([disk])), None)):
            raise ApplianceError(f"{disk.name} holds no archive; `disk list` shows the disks")

        def mount(point: Path, undo: ExitStack) -> Path:
            undo.enter_context(snapshot.mounted(copy.devices[0].path, copy.offset_bytes, point))
            self._lent = holdings.of(point, beyond=self._archive)
            return point

        return self._lease.lend(mount, pid)

    def take_back(self, pid: int, taken_into: str | None) -> None:
        """End the lease. `taken_into` is the data disk's UUID if it now has all that the lent disk holds."""
        self._lease.end(pid)
        if taken_into and self._lent:
            record = self._progress.record(taken_into)
            self._progress.put(taken_into, replace(record, taken_in=[*record.taken_in, list(self._lent.newest)]))
        self._copies.forget()

    def _describe_extra(self, copy: DiskCopy, uuid: str | None) -> str | None:
        extra = self._copies.extra(copy, self._archive if uuid else None)
        if extra is None:
            return "an archive that cannot be read, perhaps with images that are nowhere else"
        if not uuid:
            return f"an archive of {extra}"
        if not extra or list(extra.newest) in self._progress.record(uuid).taken_in:
            return None
        return f"{extra} that the archive may lack (`disk import {copy.devices[0].name}` takes them in)"
