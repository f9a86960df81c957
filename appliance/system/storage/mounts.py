"""Mount, unmount, check and create file systems.

A mount point itself is never examined, since that hangs if its server is dead.
"""

import errno
import logging
import os
import pwd
import time
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.storage.disks import Device

log = logging.getLogger(__name__)

OWNER = "appliance"  # The user of `serve` and of the console.
GUARDED = "nodev,nosuid,noexec,nosymfollow"
FSCK_SOUND = range(4)  # Clean, or repaired.

_DEADLINE_S = 20
_RELEASE_WAIT_S = 60
# Where a file system has no owners, or only those of whoever made the disc, all its files become ours.
_OWNED = {
    "vfat": "umask=027",
    "exfat": "umask=027",
    "iso9660": "mode=0440,dmode=0550,overriderockperm",
    "udf": "mode=0640,dmode=0750",
}


def table() -> dict[Path, str]:
    """The device number at each mount point."""
    rows = (line.split() for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines())
    return {Path(row[4]): row[2] for row in rows}


def owner() -> tuple[int, int]:
    entry = pwd.getpwnam(OWNER)
    return entry.pw_uid, entry.pw_gid


def for_owner(device: Device) -> list[str]:
    """Return the mount options that give the files to the unprivileged user, if the file system has such options."""
    if device.signature not in _OWNED:
        return []
    uid, gid = owner()
    return [f"uid={uid}", f"gid={gid}", _OWNED[device.signature]]


def mount(kind: str, source: Path | str, point: Path, *options: str, deadline_s: float | None = None) -> None:
    # Without --read-write, a write-protected disk would be mounted read-only in silence.
    mode = "--read-only" if "ro" in options else "--read-write"
    flags = ["--no-canonicalize", mode, "-t", kind, "-o", ",".join([GUARDED, *options])]
    run("mount", *flags, "--source", source, "--target", point, deadline_s=deadline_s)


def unmount(point: Path, deadline_s: float | None = None) -> None:
    """Unmount lazily: no new file can be opened, and the kernel releases the disk when the last one is closed."""
    try:
        if point in table():
            run("umount", "--no-canonicalize", "--lazy", point, deadline_s=deadline_s)
    except ApplianceError:
        if point in table():  # systemd, too, unmounts a disk that has been pulled.
            raise


def abandon(point: Path) -> None:
    """Unmount, with a deadline, a file system that may never answer again."""
    unmount(point, _DEADLINE_S)


def wait_until_released(device: Device) -> None:
    """Wait until no process has the device mounted any more. Only then is everything written to the disk."""
    deadline = time.monotonic() + _RELEASE_WAIT_S
    while True:
        try:
            return os.close(os.open(device.path, os.O_RDONLY | os.O_EXCL | os.O_NONBLOCK))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise ApplianceError(f"{device.name} went before it was unmounted; check what is on it") from None
        if time.monotonic() > deadline:
            raise ApplianceError(f"{device.name} is still in use; do not pull it yet")
        time.sleep(0.2)


def passes_check(device: Device) -> bool:
    """Run fsck to replay the journal and mend what can be mended without loss. Returns whether all is sound."""
    try:
        run(f"fsck.{device.signature}", "-p", device.path, ok=FSCK_SOUND)
    except ApplianceError as error:
        log.error("%s", error)
        return False
    return True


def make_ext4(path: Path, label: str, uid: int, gid: int) -> None:
    # No blocks are reserved for root: the archive keeps its own reserve.
    run("mkfs.ext4", "-q", "-F", "-m", "0", "-L", label, "-E", f"root_owner={uid}:{gid}", path)
