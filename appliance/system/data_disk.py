"""Keep the data disk mounted as disks come and go, and format or repair it on request."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from appliance import durable
from appliance.errors import ApplianceError
from appliance.system import confirmation, disks, erasure, mirror, mounts, services
from appliance.system.attachments import Attachments
from appliance.system.disk_choice import Format, Mount, Wait, choose, may_take
from appliance.system.disks import DATA_LABEL, Device, Role
from appliance.system.failures import Failures
from appliance.system.mirror import Mirror
from appliance.system.programs import run

log = logging.getLogger(__name__)

MOUNT_OPTIONS = "nodev,nosuid,noexec,noatime,errors=remount-ro"
_SECOND_DISK_WAIT_S = 5


class DataDisk:
    """Not for concurrent use: the caller takes turns."""

    def __init__(self, mount_point: Path, record: Path, volumes: Attachments) -> None:
        self._mount_point = mount_point
        self._record = record  # Holds the UUID of the file system that was mounted last.
        self._volumes = volumes
        self.problem = ""
        self._grown: Device | None = None
        self._failures = Failures()

    def reconcile(self) -> None:
        """Do what the attached disks call for."""
        attached = disks.attached()
        self._failures.keep_only(attached)
        try:
            if device := self._mounted(attached):
                self._tend(device, attached)
            else:
                self._find(attached)
            self._report("")
        except (ApplianceError, OSError) as error:
            self._report(str(error))

    def describe(self) -> dict[str, Any]:
        attached = disks.attached()
        device = self._mounted(attached)
        array = Mirror.of(device) if device else None
        return {
            "data_disk": device.name if device else None,
            "mount_options": self._findmnt("OPTIONS") or None,
            "mirror": array.state if array else None,
            "problem": self.problem or None,
            "disks": [
                {
                    "name": disk.name,
                    "size_mb": disk.size_bytes >> 20,
                    "serial": disk.serial,
                    "role": disk.role(),
                    "volume": self._volumes.name_of(disk),
                    "holds": disk.contents(),
                }
                for disk in attached
            ],
        }

    def format(self, names: Sequence[str], confirm: str) -> None:
        attached = disks.attached()
        if device := self._mounted(attached):
            raise ApplianceError(f"{device.name} is the data disk already; take it out first, or empty it with `wipe`")
        if not len(names) == len(set(names)) <= 2:
            raise ApplianceError("name one disk, or two different ones for a mirror")
        chosen = [self._named(attached, name) for name in names]
        erasure.confirm(chosen, confirm)
        for disk in chosen:
            erasure.erase(disk)
        self._format(chosen)
        self._report("")

    def add_member(self, name: str, confirm: str) -> None:
        attached = disks.attached()
        device = self._mounted(attached)
        array = Mirror.of(device) if device else None
        if not array or not array.lacks_member:
            raise ApplianceError("there is no mirror that lacks a member; `disk list` shows the state")
        disk = self._named(attached, name)
        if disk.name in array.members:
            raise ApplianceError(f"{name} holds the only copy of the images; name the new disk")
        if not array.fits(disk):
            raise ApplianceError(f"{name} is too small; the mirror needs over {array.array.size_bytes >> 20} MB")
        erasure.confirm([disk], confirm)
        array.drop_failed()
        erasure.erase(self._named(disks.attached(), name))
        array.add(disk)

    def repair(self, confirm: str) -> None:
        attached = disks.attached()
        device = self._mounted(attached)
        if not device and isinstance(choice := choose(attached, self._last_uuid()), Mount):
            device = choice.device
        if not device:
            raise ApplianceError("there is no data disk to repair; `disk list` tells why")
        confirmation.require(confirm, "repair", "this stops the archive, and may remove files that are damaged")
        with services.archive_stopped():
            self._unmount()
            run("e2fsck", "-f", "-y", device.path, ok=mounts.FSCK_SOUND)
            self._mount(device.path)
        self._report("")

    def wipe(self, confirm: str) -> None:
        if not (device := self._mounted(disks.attached())):
            raise ApplianceError("there is no data disk to wipe; `disk list` tells why")
        confirmation.require(confirm, "wipe all images", f"this deletes every image on {device.name} for good")
        log.warning("wiping %s", device.name)
        with services.archive_stopped():
            self._unmount()
            self._make_file_system(device.path)

    def _find(self, attached: Sequence[Device]) -> None:
        if self._findmnt("SOURCE"):
            log.error("the data disk has gone")
            run("umount", "--lazy", self._mount_point)
        match choose(attached, self._last_uuid()):
            case Mount(device):
                self._failures.once(device, lambda: self._check_and_mount(device))
                self._tend(device, attached)
            case Format(blank):
                # The second disk of a pair may still be spinning up. If it comes, so does another event.
                time.sleep(_SECOND_DISK_WAIT_S)
                if disks.attached() == attached:
                    self._failures.once(blank[0], lambda: self._format(blank))
            case Wait(reason):
                raise ApplianceError(reason)

    def _tend(self, device: Device, attached: Sequence[Device]) -> None:
        if array := Mirror.of(device):
            spares = (disk for disk in attached if may_take(disk) and array.fits(disk) and disk.role() is Role.BLANK)
            if array.lacks_member and (spare := next(spares, None)):
                log.warning("rebuilding the mirror onto %s", spare.name)
                self._failures.once(spare, lambda: array.add(spare))
        elif device != self._grown:
            # A virtual disk, or a RAID controller's volume, can grow under us.
            self._grown = device
            run("resize2fs", device.path)

    def _named(self, attached: Sequence[Device], name: str) -> Device:
        disk = erasure.named(attached, name)
        if volume := self._volumes.name_of(disk):
            raise ApplianceError(f"{name} is the volume {volume}; choose another disk, or `volume remove` it first")
        return disk

    def _format(self, chosen: Sequence[Device]) -> None:
        log.warning("formatting %s", " and ".join(disk.name for disk in chosen))
        self._make_file_system(mirror.create(chosen) if len(chosen) == 2 else chosen[0].path)

    def _make_file_system(self, path: Path) -> None:
        owner = self._mount_point.parent.stat()
        mounts.make_ext4(path, DATA_LABEL, owner.st_uid, owner.st_gid)
        self._mount(path)

    def _check_and_mount(self, device: Device) -> None:
        if not mounts.passes_check(device):
            raise ApplianceError(f"{device.name} is damaged or cannot be read; try `disk repair`")
        self._mount(device.path)

    def _mount(self, path: Path) -> None:
        # The directory belongs to the unprivileged service, which must not be able to steer a mount elsewhere.
        if self._mount_point.is_symlink():
            raise ApplianceError(f"{self._mount_point} is a link, not a directory")
        run("mount", "-t", "ext4", "-o", MOUNT_OPTIONS, path, self._mount_point)
        log.info("%s is the data disk", path)
        uuid = disks.probe_uuid(path)
        if uuid != self._last_uuid():
            durable.write_file(self._record, uuid.encode())

    def _unmount(self) -> None:
        if self._findmnt("SOURCE"):
            run("umount", self._mount_point)

    def _mounted(self, attached: Sequence[Device]) -> Device | None:
        return disks.numbered(attached, self._findmnt("MAJ:MIN"))

    def _findmnt(self, column: str) -> str:
        return run("findmnt", "--noheadings", "--output", column, "--mountpoint", self._mount_point, ok=(0, 1)).strip()

    def _last_uuid(self) -> str | None:
        return self._record.read_text() if self._record.exists() else None

    def _report(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.error("%s", problem)
        self.problem = problem
