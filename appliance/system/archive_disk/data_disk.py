"""Keep the data disk mounted as disks come and go, and format or repair it on request."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from appliance import confirmation, durable
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system import identity, services
from appliance.system.archive_disk import holdings
from appliance.system.archive_disk.copy_choice import DiskCopy, choose_copy
from appliance.system.archive_disk.disk_choice import Format, Mount, Wait, choose, may_take
from appliance.system.archive_disk.disk_copies import DiskCopies
from appliance.system.archive_disk.other_disks import OtherDisks
from appliance.system.archive_disk.progress import Progress, Record
from appliance.system.storage import disks, erasure, mirror, mounts, superblock
from appliance.system.storage.disks import DATA_LABEL, Device, Role
from appliance.system.storage.failures import Failures
from appliance.system.storage.mirror import Mirror
from appliance.system.volume_mounts.attachments import Attachments

log = logging.getLogger(__name__)

MOUNT_OPTIONS = "nodev,nosuid,noexec,noatime,errors=remount-ro"
_SECOND_DISK_WAIT_S = 5
_SECOND_MEMBER_WAIT_S = 30
_MOUNTS = Path("/run/appliance-system")  # Where `serve` cannot look.


class DataDisk:
    """Finds, mounts and maintains the data disk. Not thread-safe: the caller must serialise calls."""

    def __init__(self, mount_point: Path, record: Path, volumes: Attachments) -> None:
        self._mount_point = mount_point
        self._record = record  # Holds the UUID of the file system that was mounted last.
        self._volumes = volumes
        self.problem = ""
        self._grown: Device | None = None
        self._failures = Failures()
        self._progress = Progress(record.with_name("progress.json"), identity.machine_id())
        self._copies = DiskCopies(self._progress, _MOUNTS / "inspected")
        self.others = OtherDisks(self._copies, self._progress, mount_point, _MOUNTS / "other-disk")
        self._stamped: object = None  # The members and the indexes, as they were at the last stamp.
        self._half_seen_s: float | None = None
        self._awaits_operator = False
        self._recheck = False  # No event will come when the present obstacle has gone.

    def reconcile(self) -> None:
        """Find and mount the data disk, or maintain the mounted one, according to the disks now attached."""
        self._recheck = self._awaits_operator = False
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

    def follow(self) -> None:
        """Stamp the data disk if it has changed, or retry a `reconcile` that had to wait. Call every few seconds."""
        if self._recheck:
            self.reconcile()
        else:
            self._stamp_if_changed()

    def close(self) -> None:
        """Write the final stamp, by which either half of the mirror is known to be complete.

        Call when the archive has stopped for a shutdown.
        """
        if self._mount_point in mounts.table() and (uuid := self._last_uuid()):
            self._stamp(uuid, self._mount_point, is_final=True)

    def describe(self) -> dict[str, Any]:
        attached = disks.attached()
        device = self._mounted(attached)
        array = Mirror.of(device) if device else None
        return {
            "data_disk": device.name if device else None,
            "mount_options": self._mount_options() if device else None,
            "mirror": array.state if array else None,
            "problem": self.problem or None,
            "awaits_operator": self._awaits_operator and not device,
            "disks": [
                {
                    "name": disk.name,
                    "size_mb": disk.size_bytes >> 20,
                    "serial": disk.serial,
                    "role": disk.role(),
                    "volume": self._volumes.name_of(disk),
                    "holds": self.others.finding_on(disk) or disk.contents(),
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
        erasure.confirm(chosen, confirm, self.others.describe(chosen, None))
        mirror.stop_all()
        for disk in chosen:
            self._erase(disk)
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
        self.others.require_idle()
        erasure.confirm([disk], confirm, self.others.describe([disk], self._last_uuid()))
        array.drop_failed()
        self._erase(disk)
        array.add(disk)
        self.reconcile()

    def accept(self, name: str, confirm: str) -> None:
        """Make a disk the data disk although it is, or may be, out of date."""
        if device := self._mounted(attached := disks.attached()):
            raise ApplianceError(f"{device.name} is the data disk already; `disk import` takes in another's images")
        disk = self._named(attached, name)
        copy = next((one for one in self._copies.on(attached) if one.is_on(disk)), None)
        if not copy or (held := self._copies.extra(copy, None)) is None:
            raise ApplianceError(f"{disk.name} holds no archive that can be read; `disk list` shows the disks")
        consequence = (
            f"the archive would go on from {disk.name} (serial {disk.serial or 'unknown'}) with its {held}. What was "
            "stored, corrected or deleted without that disk is missing until `disk import` takes it in from another"
        )
        confirmation.require(confirm, f"accept {disk.name}", consequence, objects=[disk.identity, held.newest])
        log.warning("%s is accepted as the data disk", copy.name)
        self._stop_mirrors()
        self._start(copy, is_accepted=True)
        self.reconcile()

    def lend_other(self, name: str, pid: int) -> str:
        """Mount another data disk for `disk import`, and return where."""
        if not (device := self._mounted(attached := disks.attached())):
            raise ApplianceError("there is no data disk to import into; `disk list` tells why")
        if device in (disk := self._named(attached, name)).walk():
            raise ApplianceError(f"{disk.name} is part of the data disk; name the other one")
        return self.others.lend(disk, pid)

    def take_back_other(self, pid: int, is_taken_in: bool) -> None:
        self.others.take_back(pid, self._last_uuid() if is_taken_in else None)
        self.reconcile()

    def repair(self, confirm: str) -> None:
        attached = disks.attached()
        device = self._mounted(attached)
        copy = None if device else self._copy_to_repair(attached)
        devices = copy.devices if copy else (device,) if device else ()
        if not devices:
            raise ApplianceError("there is no data disk to repair; `disk list` tells why")
        consequence = "this stops the archive, and may remove files that are damaged"
        confirmation.require(confirm, "repair", consequence, objects=[one.identity for one in devices])
        with services.archive_stopped():
            self._unmount()
            if copy:
                self._stop_mirrors()
            path = _started(copy) if copy else devices[0].path
            run("e2fsck", "-f", "-y", path, ok=mounts.FSCK_SOUND)
            if device:
                self._mount(path)
            # A disk that could not be read before may prove to be out of date.
            self._copies.forget()
            self._failures = Failures()
            self.reconcile()
        if self.problem:
            raise ApplianceError(f"the file system is repaired, but {self.problem}")

    def wipe(self, confirm: str) -> None:
        if not (device := self._mounted(disks.attached())):
            raise ApplianceError("there is no data disk to wipe; `disk list` tells why")
        self._confirm_wipe(device, confirm)
        with services.archive_stopped():
            self._confirm_wipe(device, confirm)  # More may have come until the archive stopped.
            log.warning("wiping %s", device.name)
            self._unmount()
            self._make_file_system(device.path)

    def _confirm_wipe(self, device: Device, confirm: str) -> None:
        objects: list[object] = [self._last_uuid()]
        amount = "they cannot be counted"
        with suppress(OSError):  # A damaged file system can be wiped too.
            held = holdings.of(self._mount_point)
            objects += [held.images, held.newest]
            amount = f"{held} in all partitions"
        consequence = f"this deletes every image on {device.name} for good: {amount}"
        confirmation.require(confirm, "wipe all images", consequence, objects=objects)

    def _find(self, attached: Sequence[Device]) -> None:
        self.others.forget()
        if self._mount_point in mounts.table():
            log.error("the data disk has gone")
            mounts.unmount(self._mount_point)
        if self._stop_mirrors():
            attached = disks.attached()
        match self._choose(attached):
            case DiskCopy() as copy:
                self._wait_for_second_member(copy)
                self._failures.once(copy.devices[0], lambda: self._start(copy))
                if device := self._mounted(attached := disks.attached()):
                    self._tend(device, attached)
            case Format(blank):
                # The second disk of a pair may still be spinning up. If it comes, so does another event.
                time.sleep(_SECOND_DISK_WAIT_S)
                if disks.attached() == attached:
                    self._failures.once(blank[0], lambda: self._format(blank))
            case Wait(reason, awaits_operator):
                self._awaits_operator = awaits_operator
                raise ApplianceError(reason)

    def _choose(self, attached: Sequence[Device]) -> DiskCopy | Format | Wait:
        if not isinstance(copies := self._copies_of_archive(attached), list):
            return copies
        uuid = copies[0].uuid
        return choose_copy(copies, self._progress.records().get(uuid), was_last=uuid == self._last_uuid())

    def _copies_of_archive(self, attached: Sequence[Device]) -> list[DiskCopy] | Format | Wait:
        """Choose an archive, counting all its copies as one disk, and return those copies with their stamps."""
        copies = self._copies.on(attached)
        archives = {
            one.uuid: replace(one.devices[0], signature="ext4", label=DATA_LABEL, uuid=one.uuid, children=())
            for one in copies
        }
        choice = choose(list(archives.values()) or attached, self._last_uuid())
        if not isinstance(choice, Mount):
            return choice
        return [self._copies.stamped(one) for one in copies if one.uuid == choice.device.uuid] or Wait(
            f"{choice.device.name} cannot be read"
        )

    def _copy_to_repair(self, attached: Sequence[Device]) -> DiskCopy | None:
        if isinstance(chosen := self._choose(attached), DiskCopy):
            return chosen
        copies = self._copies_of_archive(attached)
        return next((one for one in copies if one.stamp is None), None) if isinstance(copies, list) else None

    def _wait_for_second_member(self, copy: DiskCopy) -> None:
        """Refuse for a while to start half of a mirror that last had two members.

        The other may be spinning up, and a blank disk would be given its place meanwhile.
        """
        if copy.is_half and len(self._progress.record(copy.uuid).members) > 1:
            self._half_seen_s = self._half_seen_s or time.monotonic()
            if time.monotonic() < self._half_seen_s + _SECOND_MEMBER_WAIT_S:
                self._recheck = True
                raise ApplianceError("the mirror has not started; with one member it does so after 30 seconds")

    def _stop_mirrors(self) -> bool:
        """Stop every array, since a mirror runs only while it is the data disk. Returns whether there was one.

        One that has lost its disks can be in use for a while yet, so `follow` tries again after a failure.
        """
        self._recheck = True
        stopped = mirror.stop_all()
        self._recheck = False
        return stopped

    def _start(self, copy: DiskCopy, *, is_accepted: bool = False) -> None:
        try:
            path = _started(copy)
            if not mounts.passes_check(replace(copy.devices[0], path=path, signature="ext4")):
                raise ApplianceError(f"{copy.name} is damaged or cannot be read; try `disk repair`")
            if is_accepted:  # The former members hold another history, so none may rejoin.
                self._progress.put(copy.uuid, Record(self._progress.record(copy.uuid).stamp))
            self._mount(path)
        except (ApplianceError, OSError) as error:
            self._stop_mirrors()
            raise ApplianceError(str(error)) from None  # The kind that is remembered, and not tried again.

    def _tend(self, device: Device, attached: Sequence[Device]) -> None:
        self._stamp_if_changed()
        uuid = self._last_uuid() or ""  # udev may not know of a file system that was made a moment ago.
        unused = [disk for disk in attached if device not in disk.walk()]
        array = Mirror.of(device)
        if array and array.lacks_member and (returned := self._rejoin(array, unused, self._progress.record(uuid))):
            unused.remove(returned)
            array = Mirror.of(device)
        self.others.compare(unused, uuid)
        if array:
            spares = (disk for disk in attached if may_take(disk) and array.fits(disk) and disk.role() is Role.BLANK)
            if array.lacks_member and (spare := next(spares, None)):
                log.warning("rebuilding the mirror onto %s", spare.name)
                self._failures.once(spare, lambda: array.add(spare))
        elif device != self._grown:
            # A virtual disk, or a RAID controller's volume, can grow under us.
            self._grown = device
            run("resize2fs", device.path)

    def _rejoin(self, array: Mirror, unused: Sequence[Device], record: Record) -> Device | None:
        """Take back a member that was pulled and has not been written since."""
        for disk in unused:
            if disk.is_mirror_member and (found := superblock.read(disk.path)) and record.may_rejoin(found):
                try:
                    array.drop_failed()
                    self._failures.once(disk, partial(array.re_add, disk))
                except ApplianceError as error:
                    log.warning("%s cannot rejoin the mirror, and needs `disk add`: %s", disk.name, error)
                else:
                    log.info("%s is back in the mirror", disk.name)
                    return disk
        return None

    def _stamp_if_changed(self) -> None:
        if not (number := mounts.table().get(self._mount_point)) or not (uuid := self._last_uuid()):
            return
        # Every store, correction and deletion is a commit to a partition's index.
        indexes = []
        for path in sorted(self._mount_point.glob("partitions/*/index.sqlite*")):
            with suppress(OSError):
                indexes += [] if path.name.endswith("-shm") else [path.lstat().st_mtime_ns]
        if (state := (uuid, mirror.members_of(number), indexes)) != self._stamped:
            self._stamp(uuid, self._mount_point)
            self._stamped = state

    def _stamp(self, uuid: str, top: Path, *, is_final: bool = False) -> None:
        try:
            found = (superblock.read(Path("/dev", name)) for name in mirror.members_of(mounts.table()[top]))
            self._progress.advance(uuid, top, [one for one in found if one], is_final=is_final)
        except OSError as error:  # The health checks report both disks, and the images must stay within reach.
            log.error("the archive's progress cannot be recorded: %s", error.strerror)

    def _named(self, attached: Sequence[Device], name: str) -> Device:
        disk = erasure.named(attached, name)
        if volume := self._volumes.name_of(disk):
            raise ApplianceError(f"{name} is the volume {volume}; choose another disk, or `volume remove` it first")
        return disk

    def _erase(self, confirmed: Device) -> None:
        """Erase a disk if it is still the confirmed one. While it is inspected, another can get its name."""
        if (disk := self._named(disks.attached(), confirmed.name)).identity != confirmed.identity:
            raise ApplianceError(f"{disk.name} is another disk now, and was not erased; see `disk list`")
        erasure.erase(disk)

    def _format(self, chosen: Sequence[Device]) -> None:
        log.warning("formatting %s", " and ".join(disk.name for disk in chosen))
        self._make_file_system(mirror.create(chosen) if len(chosen) == 2 else chosen[0].path)

    def _make_file_system(self, path: Path) -> None:
        owner = self._mount_point.parent.stat()
        mounts.make_ext4(path, DATA_LABEL, owner.st_uid, owner.st_gid)
        self._mount(path)

    def _mount(self, path: Path) -> None:
        uuid, staging = disks.probe_uuid(path), _MOUNTS / "staging"
        self._copies.forget()
        self._half_seen_s = None
        # Every other copy is made out of date before `serve` can store on this one.
        staging.mkdir(exist_ok=True)
        mounts.unmount(staging)
        mounts.mount("ext4", path, staging, MOUNT_OPTIONS)
        try:
            if uuid != self._last_uuid():
                durable.write_file(self._record, uuid.encode())
            self._stamp(uuid, staging)
            # The directory belongs to the unprivileged service, which must not be able to steer a mount elsewhere.
            if self._mount_point.is_symlink():
                raise ApplianceError(f"{self._mount_point} is a link, not a directory")
            mounts.mount("ext4", path, self._mount_point, MOUNT_OPTIONS)
        finally:
            mounts.unmount(staging)
        log.info("%s is the data disk", path)

    def _unmount(self) -> None:
        if self._mount_point in mounts.table():
            run("umount", "--no-canonicalize", self._mount_point)

    def _mounted(self, attached: Sequence[Device]) -> Device | None:
        number = mounts.table().get(self._mount_point)
        return disks.numbered(attached, number) if number else None

    def _mount_options(self) -> str:
        return run("findmnt", "--noheadings", "--output=OPTIONS", "--mountpoint", self._mount_point, ok=(0, 1)).strip()

    def _last_uuid(self) -> str | None:
        return self._record.read_text() if self._record.exists() else None

    def _report(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.error("%s", problem)
        self.problem = problem


def _started(copy: DiskCopy) -> Path:
    """Return the device that has the copy's file system, starting its mirror if it has one."""
    return mirror.start(copy.devices) if copy.superblocks else copy.devices[0].path
