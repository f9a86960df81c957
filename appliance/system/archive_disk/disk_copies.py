"""Find the copies of archives on disks that are not in use, and look into them without writing to them."""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.system.archive_disk import holdings
from appliance.system.archive_disk.copy_choice import DiskCopy, pair_up
from appliance.system.archive_disk.holdings import Holdings
from appliance.system.archive_disk.progress import Progress
from appliance.system.storage import disks, mounts, snapshot, superblock
from appliance.system.storage.disks import Device

log = logging.getLogger(__name__)


class DiskCopies:
    """Inspects copies of archives, and caches what it finds for as long as each disk stays attached.

    Inspecting a disk raises udev events, which would otherwise lead to another inspection.
    """

    def __init__(self, progress: Progress, mount_point: Path) -> None:
        self._progress = progress
        self._mount_point = mount_point
        self._stamps: dict[object, int | None] = {}
        self._extras: dict[object, Holdings | None] = {}

    def forget(self) -> None:
        """Clear the cache. Call when a disk has been written, or another has become the data disk."""
        self._stamps.clear()
        self._extras.clear()

    def on(self, attached: Sequence[Device]) -> list[DiskCopy]:
        """Return the copies on these disks, without their stamps."""
        members = {disk: found for disk in attached if disk.is_mirror_member and (found := superblock.read(disk.path))}
        parts = (part for disk in attached if not disk.is_mirror_member for part in disk.walk() if part.holds_images)
        mirrored = (replace(one, uuid=disks.uuid_at(one.devices[0].path, one.offset_bytes)) for one in pair_up(members))
        return [*(DiskCopy((part,), uuid=part.uuid) for part in parts), *(one for one in mirrored if one.uuid)]

    def stamped(self, copy: DiskCopy) -> DiskCopy:
        if (key := _identity(copy)) not in self._stamps:
            self._stamps[key] = None
            try:
                with self._mounted(copy) as top:
                    self._stamps[key] = self._progress.stamp_on(top)
            except (ApplianceError, OSError) as error:
                log.error("%s cannot be read: %s", copy.name, error)
        return replace(copy, stamp=self._stamps[key])

    def extra(self, copy: DiskCopy, archive: Path | None) -> Holdings | None:
        """Return what the copy holds beyond the archive mounted at `archive`, or None if it cannot be read."""
        if (key := (_identity(copy), archive)) not in self._extras:
            self._extras[key] = None
            try:
                with self._mounted(copy) as top:
                    self._extras[key] = holdings.of(top, beyond=archive)
            except (ApplianceError, OSError) as error:
                log.error("%s cannot be read: %s", copy.name, error)
        return self._extras[key]

    def _mounted(self, copy: DiskCopy) -> AbstractContextManager[Path]:
        mounts.unmount(self._mount_point)  # An earlier `system` may have left it.
        return snapshot.mounted(copy.devices[0].path, copy.offset_bytes, self._mount_point)


def _identity(copy: DiskCopy) -> object:
    return copy.uuid, copy.superblocks, copy.devices[0].path, copy.devices[0].insertion
