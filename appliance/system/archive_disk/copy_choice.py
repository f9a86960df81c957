"""Decide which copy of an archive is up to date: a mirror, half of one, a disk or a clone. Nothing here writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

from appliance.system.archive_disk.disk_choice import Wait
from appliance.system.archive_disk.progress import Record
from appliance.system.storage.disks import Device
from appliance.system.storage.superblock import Superblock


@dataclass(frozen=True)
class DiskCopy:
    """An archive's file system on one disk, or on two members of a mirror that are in step."""

    devices: tuple[Device, ...]  # The first has all of it.
    superblocks: tuple[Superblock, ...] = ()
    uuid: str = ""  # The file system's.
    stamp: int | None = None  # None if the file system cannot be read.

    @property
    def name(self) -> str:
        return " and ".join(device.name for device in self.devices)

    @property
    def is_half(self) -> bool:
        return len(self.superblocks) == 1

    @property
    def offset_bytes(self) -> int:
        return self.superblocks[0].data_offset_bytes if self.superblocks else 0

    def is_on(self, disk: Device) -> bool:
        return any(part.path == device.path for part in disk.walk() for device in self.devices)


def pair_up(members: Mapping[Device, Superblock]) -> list[DiskCopy]:
    """Group mirror members into copies: two that are in step make one, and any other complete member is its own."""
    copies, single = [], dict(members)
    for one, other in permutations(members, 2):
        if {one, other} <= single.keys() and members[one].is_complete and members[one].is_in_step_with(members[other]):
            copies.append(DiskCopy((one, other), (single.pop(one), single.pop(other))))
    return copies + [DiskCopy((disk,), (superblock,)) for disk, superblock in single.items() if superblock.is_complete]


def choose_copy(copies: Sequence[DiskCopy], record: Record | None, *, was_last: bool) -> DiskCopy | Wait:
    """Choose among the copies of one archive. `was_last` says that this appliance used that archive last."""
    readable = [copy for copy in copies if copy.stamp is not None]
    if not readable:
        return Wait(f"{copies[0].name} is damaged or cannot be read; try `disk repair`")
    if record and not was_last:
        fault = "is an earlier archive of this appliance, and lacks what was stored since"
        return _ask(readable, fault, "put in the current data disk")
    current = [copy for copy in readable if (copy.stamp or 0) >= (record.stamp if record else 0)]
    if not current:
        fault = "is out of date: the archive has gone on without it"
        return _ask(readable, fault, "put in the disk that was used last")
    if not (chosen := _furthest(current)):
        names = ", ".join(copy.name for copy in current)
        return Wait(
            f"{names} each hold this archive, and may differ; choose one with `disk accept`", awaits_operator=True
        )
    if chosen.is_half and not _is_known_to_be_last(chosen, readable, record, was_last):
        return _ask([chosen], "is half of a mirror, and the other half may hold more", "put in the other half")
    return chosen


def _furthest(copies: Sequence[DiskCopy]) -> DiskCopy | None:
    """Return the newest of copies that no stamp tells apart, or None unless just one ran on without the others."""
    if len(copies) == 1:
        return copies[0]
    if not all(copy.is_half for copy in copies):
        return None
    newest, *others = sorted(copies, key=lambda copy: -copy.superblocks[0].events)
    return None if any(other.superblocks[0].ran_alone for other in others) else newest


def _is_known_to_be_last(half: DiskCopy, readable: Sequence[DiskCopy], record: Record | None, was_last: bool) -> bool:
    if not record:
        # A version that kept no record was running this mirror degraded, and goes on with the half that knows so.
        return was_last and half.superblocks[0].ran_alone
    # A member can leave in the moment before a power cut, too late for the record to show it.
    return record.is_final or not record.lacks_member([one.member for copy in readable for one in copy.superblocks])


def _ask(copies: Sequence[DiskCopy], fault: str, cure: str) -> Wait:
    newest = max(copies, key=lambda copy: copy.stamp or 0)
    name = f"the mirror on {newest.name}" if len(newest.devices) > 1 else newest.name
    reason = f"{name} {fault}; {cure}, or if that is lost use `disk accept {newest.devices[0].name}`"
    return Wait(reason, awaits_operator=True)
