"""The labelled USB stick, or virtual CD, that brings a provisioning file or an update and takes a backup."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from appliance import durable
from appliance.errors import ApplianceError
from appliance.system.storage import disks, mounts
from appliance.system.storage.disks import Device, Role

LABEL = "APPLIANCE"
FILE_SYSTEMS = ("vfat", "exfat", "ext4", "iso9660", "udf")


def find() -> Device | None:
    return _labelled(disks.attached())


def require(*, writable: bool = False) -> Device:
    return choose(disks.attached(), writable=writable)


def choose(attached: Sequence[Device], *, writable: bool) -> Device:
    """Choose the labelled volume, or else the only USB stick or disc, which will do for a command that was typed."""
    usable = [disk for disk in attached if not (writable and (disk.read_only or disk.signature == "iso9660"))]
    if volume := _labelled(usable):
        return volume
    sticks = [disk for disk in usable if disk.removable and disk.role() is Role.OTHER]
    # A disc image on a stick shows its file system twice: on the whole, and in a partition.
    parts = (part for disk in sticks for part in ([disk] if disk.signature in FILE_SYSTEMS else disk.walk()))
    found = [part for part in parts if part.signature in FILE_SYSTEMS]
    if len(found) > 1:
        raise ApplianceError(f"there are several USB volumes; take out all but one, or label one {LABEL}")
    if not found:
        wanted = "USB stick that can be written" if writable else "USB stick"
        raise ApplianceError(f"there is no {wanted}; plug in one with FAT32 or exFAT")
    return found[0]


def _labelled(attached: Sequence[Device]) -> Device | None:
    found = [part for disk in attached for part in disk.walk() if part.label.upper() == LABEL]
    if len(found) > 1:
        raise ApplianceError(f"several volumes are labelled {LABEL}; take out all but one")
    return found[0] if found else None


def names() -> list[str]:
    with mounted(require()) as root:
        return sorted(path.name for path in root.iterdir())


def read(name: str, max_bytes: int) -> bytes:
    with mounted(require()) as root:
        if not (path := file_named(root, name)):
            raise ApplianceError(f"there is no {name} on the USB stick; `file list --usb` shows what is")
        if path.stat().st_size > max_bytes:
            raise ApplianceError(f"{name} is larger than {max_bytes} bytes")
        return path.read_bytes()


def write(name: str, content: bytes) -> None:
    """Write a new file to the USB stick, which can be pulled as soon as this returns."""
    check_name(name)
    with mounted(require(writable=True), "rw") as root:
        if file_named(root, name):
            raise ApplianceError(f"{name} is on the USB stick already; choose another name")
        try:
            durable.write_file(root / name, content)
        except OSError as error:
            raise ApplianceError(f"the USB stick cannot be written: {error.strerror}") from None


def check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .+-]{0,99}", name, re.ASCII):
        raise ApplianceError(f"'{name}' must be a plain name of letters, digits, dots and hyphens, with no folder")
    return name


def mount(volume: Device, point: Path, *options: str) -> None:
    if volume.signature not in FILE_SYSTEMS:
        raise ApplianceError(f"the volume {LABEL} is formatted as {volume.signature}; use FAT32 or exFAT")
    mounts.mount(volume.signature, volume.path, point, *options)


@contextmanager
def mounted(volume: Device, mode: str = "ro") -> Iterator[Path]:
    point = Path(mkdtemp(prefix="volume-", dir="/run"))
    try:
        mount(volume, point, mode)
        try:
            yield point
        finally:
            mounts.unmount(point)
    finally:
        point.rmdir()


def file_named(root: Path, *names: str) -> Path | None:
    """Find a file at the top of the volume by any of these names, ignoring case, which file systems treat variously."""
    files = {path.name.lower(): path for path in root.iterdir() if path.is_file() and not path.is_symlink()}
    return next((files[name.lower()] for name in names if name.lower() in files), None)
