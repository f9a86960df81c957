"""The labelled USB stick, or virtual CD, that brings a provisioning file or an update."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from appliance.errors import ApplianceError
from appliance.system import disks
from appliance.system.disks import Device
from appliance.system.programs import run

LABEL = "APPLIANCE"
FILE_SYSTEMS = ("vfat", "exfat", "ext4", "iso9660", "udf")


def find() -> Device | None:
    found = [part for disk in disks.attached() for part in disk.walk() if part.label.upper() == LABEL]
    if len(found) > 1:
        raise ApplianceError(f"several volumes are labelled {LABEL}; take out all but one")
    return found[0] if found else None


@contextmanager
def mounted(volume: Device) -> Iterator[Path]:
    if volume.signature not in FILE_SYSTEMS:
        raise ApplianceError(f"the volume {LABEL} is formatted as {volume.signature}; use FAT32 or exFAT")
    point = Path(mkdtemp(prefix="volume-", dir="/run"))
    try:
        run("mount", "-t", volume.signature, "-o", "ro,nodev,nosuid,noexec", volume.path, point)
        try:
            yield point
        finally:
            run("umount", "--lazy", point)
    finally:
        point.rmdir()


def file_named(root: Path, *names: str) -> Path | None:
    """A file at the top of the volume. File systems differ in what they do to the case of a name."""
    files = {path.name.lower(): path for path in root.iterdir() if path.is_file() and not path.is_symlink()}
    return next((files[name.lower()] for name in names if name.lower() in files), None)
