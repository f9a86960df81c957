"""Mount the disks of volumes as they come, and let go of them as they go."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from appliance import confirmation
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.settings.data_directory.label import LABEL_NAME
from appliance.system.storage import disks, erasure, mounts
from appliance.system.storage.disks import VOLUME_LABEL, Device
from appliance.system.storage.failures import Failures
from appliance.system.volume_mounts.attachments import Attachment

log = logging.getLogger(__name__)

_FILE_ID = re.compile("[A-Z0-9_]{1,8}")


class VolumeDisks:
    """Mounts and ejects the disks that carry volumes. Not thread-safe: the caller must serialise calls."""

    def __init__(self, ejections: Path) -> None:
        self._ejections = ejections  # A folder that outlives `system`, and not the boot.
        self._failures = Failures()

    def survey(self) -> list[Device]:
        attached = disks.attached()
        self._failures.keep_only(attached)
        return attached

    def reconcile(self, volume: Attachment, attached: Sequence[Device]) -> None:
        if _mounted(volume, attached):
            return
        if volume.mount_point in mounts.table():
            log.warning("the disk of volume %s was pulled without `volume eject`", volume.name)
            mounts.unmount(volume.mount_point)
        for disk in attached:
            if (device := next(filter(volume.is_on, disk.walk()), None)) and not self._is_ejected(volume, disk):
                self._check_and_mount(volume, device)
                return

    def mount(self, volume: Attachment, device: Device, confirm: str, undo: ExitStack) -> None:
        """Check and mount a disk for `volume attach`, labelling its file system as a volume if it is none yet.

        The steps that reverse this are pushed onto `undo`.
        """
        (self._ejections / volume.name).unlink(missing_ok=True)
        if mounts.table().get(volume.mount_point) == device.number:
            return
        if volume.mount_point in mounts.table():
            raise ApplianceError(f"{volume.name} is mounted from another disk; `volume eject` that one first")
        if not _is_sound(device):
            consequence = f"{device.name} is damaged or in use, and a repair may remove files"
            confirmation.require(confirm, "repair", consequence, objects=[device.identity])
            thorough = ["-f"] if device.signature == "ext4" else []
            run(f"fsck.{device.signature}", *thorough, "-y", device.path, ok=mounts.FSCK_SOUND)
        if not device.holds_volume:
            _relabel(device, VOLUME_LABEL)
            undo.callback(_relabel, device, device.label)
            undo.callback(mounts.wait_until_released, device)
        self._failures = Failures()
        _mount(volume, device)
        undo.callback(mounts.unmount, volume.mount_point)
        if device.signature == "ext4" and not device.read_only:
            if not device.holds_volume:
                before = volume.mount_point.stat()
                undo.callback(os.chown, volume.mount_point, before.st_uid, before.st_gid)
            _take_over(volume.mount_point)

    def eject(self, volume: Attachment) -> Device:
        attached = disks.attached()
        disk = next((disk for disk in attached if _mounted(volume, [disk])), None)
        disk = disk or next((disk for disk in attached if any(map(volume.is_on, disk.walk()))), None)
        if not disk:
            raise ApplianceError(f"the disk of {volume.name} is not plugged in")
        self._ejections.mkdir(exist_ok=True)
        (self._ejections / volume.name).write_text(_insertion(disk))
        try:
            if _mounted(volume, [disk]):
                run("sync", "--file-system", volume.mount_point)
        finally:
            mounts.unmount(volume.mount_point)
        for device in filter(volume.is_on, disk.walk()):
            mounts.wait_until_released(device)
        log.info("volume %s is ejected", volume.name)
        return disk

    def _check_and_mount(self, volume: Attachment, device: Device) -> None:
        def attempt() -> None:
            if not _is_sound(device):
                cure = f"try `volume attach {volume.name} DISK`"
                raise ApplianceError(f"{device.name} is damaged or cannot be read; {cure}")
            _mount(volume, device)

        self._failures.once(device, attempt)

    def _is_ejected(self, volume: Attachment, disk: Device) -> bool:
        marker = self._ejections / volume.name
        return marker.exists() and marker.read_text() == _insertion(disk)


def format_disk(disk: Device, confirm: str) -> Device:
    erasure.confirm([disk], confirm)
    log.warning("formatting %s as a volume", disk.name)
    erasure.erase(disk)
    mounts.make_ext4(disk.path, VOLUME_LABEL, *mounts.owner())
    return replace(disk, signature="ext4", label=VOLUME_LABEL, uuid=disks.probe_uuid(disk.path), children=())


def _mounted(volume: Attachment, attached: Sequence[Device]) -> Device | None:
    return disks.numbered(attached, mounts.table().get(volume.mount_point, ""))


def _insertion(disk: Device) -> str:
    """A number that the kernel gives a disk anew each time that it is plugged in."""
    return Path(f"/sys/dev/block/{disk.number}/diskseq").read_text()


def _relabel(device: Device, label: str) -> None:
    run("e2label" if device.signature == "ext4" else "exfatlabel", device.path, label)


def _is_sound(device: Device) -> bool:
    return device.read_only or mounts.passes_check(device)


def _mount(volume: Attachment, device: Device) -> None:
    options = ["ro" if device.read_only else "rw", "noatime", "errors=remount-ro", *mounts.for_owner(device)]
    mounts.mount(device.signature, device.path, volume.make_mount_point(), *options)
    log.info("%s is volume %s", device.name, volume.name)


def _take_over(top: Path) -> None:
    """Give the service's user a volume's top folder, and any file set that a host wrote. The rest keeps its owner."""
    uid, gid = mounts.owner()
    os.chown(top, uid, gid)
    if os.path.lexists(label := top / LABEL_NAME) and (writer := label.lstat().st_uid) != uid:
        file_set = [path for path in top.iterdir() if _FILE_ID.fullmatch(path.name)]
        run("chown", "--recursive", "--no-dereference", f"--from={writer}", f"{uid}:{gid}", *file_set, label)
