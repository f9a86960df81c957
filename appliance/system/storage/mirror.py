"""The RAID 1 mirror. This makes it, starts and stops it, reads its state and gives it new members."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from appliance.programs import run
from appliance.system.storage.disks import MIRROR_HOME, MIRROR_NAME, Device

# Disks that are sold as the same size differ a little, so the mirror leaves this share of each unused.
SIZE_TOLERANCE = 0.01
_METADATA_BYTES = 1 << 20
_ARRAY = Path("/dev/md") / MIRROR_NAME


@dataclass(frozen=True)
class Mirror:
    array: Device
    members: tuple[str, ...]  # Those that work or are being filled.
    degraded: bool

    @classmethod
    def of(cls, array: Device, sysfs: Path = Path("/sys/block")) -> "Mirror | None":
        if array.kind != "raid1":
            return None
        md = sysfs / array.name / "md"
        return cls(array, _working_members(md), degraded=int((md / "degraded").read_text()) > 0)

    @property
    def lacks_member(self) -> bool:
        return len(self.members) < 2

    @property
    def state(self) -> str:
        if self.lacks_member:
            return "degraded"
        return "rebuilding" if self.degraded else "whole"

    def fits(self, disk: Device) -> bool:
        return disk.size_bytes >= self.array.size_bytes + _METADATA_BYTES

    def drop_failed(self) -> None:
        run("mdadm", self.array.path, "--remove", "failed", "--remove", "detached")

    def add(self, disk: Device) -> None:
        run("mdadm", self.array.path, "--add", disk.path)

    def re_add(self, disk: Device) -> None:
        """Take a former member back. Only what was written since it left is copied."""
        run("mdadm", self.array.path, "--re-add", disk.path)


def members_of(device_number: str) -> tuple[str, ...]:
    """Return the names of an array's working members, or none for a device that is no array."""
    return _working_members(Path("/sys/dev/block", device_number, "md"))


def _working_members(md: Path) -> tuple[str, ...]:
    working = [member for member in md.glob("dev-*") if "faulty" not in (member / "state").read_text()]
    return tuple(sorted(member.name.removeprefix("dev-") for member in working))


def start(members: Sequence[Device]) -> Path:
    """Start a mirror from these members and no others."""
    run("mdadm", "--assemble", _ARRAY, "--run", *(member.path for member in members))
    run("udevadm", "settle", "--timeout=60", ok=(0, 1))
    return _ARRAY.resolve()


def stop_all() -> bool:
    """Stop every array, and say whether there was one."""
    states = Path("/sys/block").glob("md*/md/array_state")
    arrays = [state.parents[1].name for state in states if state.read_text().strip() != "clear"]
    for name in arrays:
        run("udevadm", "settle", "--timeout=60", ok=(0, 1))  # udev has it open after each change.
        run("mdadm", "--stop", Path("/dev", name))
    return bool(arrays)


def alike(one: Device, other: Device) -> bool:
    return abs(one.size_bytes - other.size_bytes) <= SIZE_TOLERANCE * max(one.size_bytes, other.size_bytes)


def create(disks: Sequence[Device]) -> Path:
    usable_mib = int(min(disk.size_bytes for disk in disks) * (1 - SIZE_TOLERANCE)) >> 20
    # The bitmap lets the mirror catch up after a power cut in seconds, instead of copying a whole disk.
    layout = ["--level=1", "--raid-devices=2", "--metadata=1.2", "--bitmap=internal", f"--size={usable_mib}M"]
    run("mdadm", "--create", _ARRAY, "--run", f"--homehost={MIRROR_HOME}", *layout, *(disk.path for disk in disks))
    return _ARRAY
