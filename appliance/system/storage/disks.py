"""List the attached disks, and tell what each one holds. Nothing here writes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from appliance.errors import printable
from appliance.programs import run, run_json

DATA_LABEL = "appliance-data"
VOLUME_LABEL = "DICOMVOLUME"  # exFAT has room for 11 characters.
VOLUME_FILE_SYSTEMS = ("ext4", "exfat")
MIRROR_HOME, MIRROR_NAME = "appliance", "data"

_SYSTEM_PARTITION = "appliance-state"
_COLUMNS = "PATH,TYPE,SIZE,RM,RO,TRAN,MODEL,SERIAL,FSTYPE,LABEL,UUID,PTTYPE,PARTLABEL,MAJ:MIN,DISK-SEQ"
_END_BYTES = 4 << 20
_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10


class Role(StrEnum):
    SYSTEM = "system"
    DATA = "data"
    MIRROR = "mirror member"
    VOLUME = "volume"
    BLANK = "blank"
    OTHER = "not ours"


@dataclass(frozen=True)
class Device:
    """A disk, partition or array, as lsblk describes it."""

    path: Path
    size_bytes: int
    kind: str = "disk"
    number: str = ""
    removable: bool = False
    read_only: bool = False
    model: str = ""
    serial: str = ""
    signature: str = ""  # Its file system, RAID superblock or partition table.
    label: str = ""
    uuid: str = ""
    partition_label: str = ""
    children: tuple["Device", ...] = ()
    insertion: int = 0  # A number that the kernel gives a disk anew each time that it is plugged in.

    @classmethod
    def from_lsblk(cls, row: Mapping[str, Any]) -> "Device":
        return cls(
            path=Path(row["path"]),
            size_bytes=row["size"],
            kind=row["type"],
            number=row["maj:min"],
            removable=row["rm"] or row["ro"] or row["tran"] == "usb",
            read_only=row["ro"] or row["type"] == "rom",
            model=printable(row["model"] or "").strip(),
            serial=printable(row["serial"] or ""),
            signature=row["fstype"] or (row["type"] != "part" and row["pttype"]) or "",
            label=printable(row["label"] or ""),
            uuid=row["uuid"] or "",
            partition_label=row["partlabel"] or "",
            children=tuple(map(cls.from_lsblk, row.get("children", ()))),
            insertion=row.get("disk-seq") or 0,
        )

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def holds_images(self) -> bool:
        return self.signature == "ext4" and self.label == DATA_LABEL

    @property
    def holds_volume(self) -> bool:
        return self.signature in VOLUME_FILE_SYSTEMS and self.label == VOLUME_LABEL

    @property
    def is_mirror_member(self) -> bool:
        return self.signature == "linux_raid_member" and self.label == f"{MIRROR_HOME}:{MIRROR_NAME}"

    @property
    def identity(self) -> tuple[object, ...]:
        """What tells this disk, with what is on it, from another that has its name later."""
        return self.name, self.insertion, self.model, self.serial, self.size_bytes, self.signature, self.uuid

    def walk(self) -> Iterator["Device"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def role(self) -> Role:
        if any(child.partition_label == _SYSTEM_PARTITION for child in self.children):
            return Role.SYSTEM
        if self.holds_images:
            return Role.DATA
        if self.is_mirror_member:
            return Role.MIRROR
        if any(part.holds_volume for part in self.walk()):
            return Role.VOLUME
        if self.signature or self.children or not reads_as_zeros(self.path, self.size_bytes):
            return Role.OTHER
        return Role.BLANK

    def contents(self) -> str:
        return ", ".join(f"{part.signature} {part.label}".strip() for part in self.walk() if part.signature)


def attached() -> list[Device]:
    """The disks and optical drives that have a medium."""
    run("udevadm", "settle", "--timeout=60", ok=(0, 1))
    rows = run_json("lsblk", "--json", "--tree", "--bytes", "--output", _COLUMNS)["blockdevices"]
    return [Device.from_lsblk(row) for row in rows if row["type"] in ("disk", "rom") and row["size"]]


def numbered(attached: Sequence[Device], number: str) -> Device | None:
    return next((part for disk in attached for part in disk.walk() if part.number == number), None)


def probe_uuid(path: Path) -> str:
    """Read a file system's UUID from the disk itself, since udev may not have seen a new one yet."""
    return run("blkid", "--probe", "--match-tag=UUID", "--output=value", path).strip()


def uuid_at(path: Path, offset_bytes: int) -> str:
    """Return the UUID of the ext4 file system that begins at this offset, or nothing if none does."""
    options = ["--probe", f"--offset={offset_bytes}", "--match-types=ext4", "--match-tag=UUID", "--output=value"]
    return run("blkid", *options, path, ok=(0, 2)).strip()


def reads_as_zeros(path: Path, size_bytes: int) -> bool:
    """Whether a disk reads as zeros at both ends and at samples between. One that cannot be read does not.

    This catches encrypted and unknown formats, which have no signature. Reading all of a large disk would take a day.
    """
    spans = [(0, _END_BYTES), (max(size_bytes - _END_BYTES, 0), _END_BYTES)]
    spans += [(size_bytes * sample // _SAMPLES, _SAMPLE_BYTES) for sample in range(_SAMPLES)]
    try:
        with path.open("rb", buffering=0) as disk:
            for offset, length in spans:
                if os.pread(disk.fileno(), length, offset) != bytes(min(length, size_bytes - offset)):
                    return False
    except OSError:
        return False
    return True
