"""Decide which archive to use, or which blank disks to format. `copy_choice` decides among copies of one archive."""

from collections.abc import Sequence
from dataclasses import dataclass

from appliance.system.storage import mirror
from appliance.system.storage.disks import Device, Role

# A smaller disk could not even keep the default reserve free; it is some controller's scratch device.
MIN_DISK_BYTES = 550 << 20


@dataclass(frozen=True)
class Mount:
    """The decision to mount this device as the data disk."""

    device: Device


@dataclass(frozen=True)
class Format:
    """The decision to format one blank disk, or two as a mirror, as the data disk."""

    disks: tuple[Device, ...]


@dataclass(frozen=True)
class Wait:
    """The decision to use no disk yet, with the reason to show to the operator."""

    reason: str
    awaits_operator: bool = False  # An archive is there, and is left unused until a person decides.


def choose(disks: Sequence[Device], last_uuid: str | None) -> Mount | Format | Wait:
    """Decide whether to mount an archive, format blank disks, or wait.

    `last_uuid` names the file system that this appliance used last, if it ever had one.
    """
    ours = {part.path: part for disk in disks for part in disk.walk() if part.holds_images}
    known = [device for device in ours.values() if device.uuid == last_uuid]
    if len(candidates := known or list(ours.values())) == 1:
        return Mount(candidates[0])
    if candidates:
        names = " and ".join(device.name for device in candidates)
        return Wait(f"{names} each hold an archive; take out all but the one to use", awaits_operator=True)

    roles = {disk: disk.role() for disk in disks}
    if Role.MIRROR in roles.values():
        return Wait("no attached member of the mirror holds a whole archive; put in the other, or use `disk format`")
    if last_uuid:
        # An empty archive in its place would tell every workstation that the old studies never existed.
        return Wait("the data disk is missing; put it back, or start an empty archive with `disk format`")

    blank = tuple(disk for disk, role in roles.items() if role is Role.BLANK and may_take(disk))
    if len(blank) == 1 or (len(blank) == 2 and mirror.alike(*blank)):
        return Format(blank)
    if blank:
        return Wait("there are several blank disks; choose one, or two for a mirror, with `disk format`")
    return Wait("there is no blank disk; attach one, or erase one with `disk format`")


def may_take(disk: Device) -> bool:
    """Whether a blank disk may be used without asking."""
    return not disk.removable and disk.size_bytes >= MIN_DISK_BYTES
