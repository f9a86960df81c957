"""Small file systems that a test can fill, take away and bring back."""

import shutil
import subprocess
from pathlib import Path


def _run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


class Ext4Disk:
    """An ext4 image on a loop device."""

    def __init__(self, medium, point, size_mb):
        self.medium, self.point, self._size_mb = medium, point, size_mb
        self._format()
        point.mkdir(parents=True, exist_ok=True)

    def mount(self):
        _run("mount", "-o", "loop", self.medium, self.point)

    def unmount(self):
        if self.point.is_mount():
            _run("umount", "--lazy", self.point)

    def copy_to(self, other):
        shutil.copyfile(self.medium, other.medium)

    def discard(self):
        self.unmount()

    def _format(self):
        _run("mkfs.ext4", "-q", "-m", "0", self.medium, f"{self._size_mb}M")


class MemoryDisk(Ext4Disk):
    """A tmpfs with the room of that image. It stays mounted aside, so that its content outlives an unmount."""

    _USABLE = 0.84  # What ext4's journal and tables leave of so small a disk.

    def mount(self):
        _run("mount", "--bind", self.medium, self.point)

    def copy_to(self, other):
        shutil.copytree(self.medium, other.medium, dirs_exist_ok=True)

    def discard(self):
        self.unmount()
        _run("umount", "--lazy", self.medium)

    def _format(self):
        self.medium.mkdir()
        _run("mount", "-t", "tmpfs", "-o", f"size={int(self._size_mb * self._USABLE)}m,mode=755", "disk", self.medium)
        (self.medium / "lost+found").mkdir()


def _is_in_user_namespace():
    mapping = Path("/proc/self/uid_map")
    return mapping.exists() and mapping.read_text().split() != ["0", "0", "4294967295"]


# The kernel lets only the machine's own root mount ext4.
Disk = MemoryDisk if _is_in_user_namespace() else Ext4Disk
