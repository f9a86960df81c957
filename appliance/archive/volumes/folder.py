"""A volume that is a folder of a mounted file system."""

import errno
import os
import stat
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from appliance import durable
from appliance.archive.files import DamagedFileError
from appliance.archive.partitions.online import MB, Space
from appliance.archive.volumes.layout import DRAFTS, MAX_LABEL_BYTES, Label
from appliance.archive.volumes.store import FullError, MissingError, RetainedError, Tick, VolumeError
from appliance.deferred import deferred_imports
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.errors import ApplianceError
from appliance.settings.data_directory.label import LABEL_NAME

with deferred_imports():
    import psutil

_SYNC_EVERY_BYTES = 64 * MB  # So that a slow disk shows progress, and is not taken for one that hangs.
_STALE_DRAFT_S = 3600
_MEDIUM_FAULTS = (errno.EIO, errno.EBADMSG, errno.EUCLEAN)
# A soft mount gives EIO when its server does not answer in time (nfs(5)), so on these an error is no sign of damage.
_NETWORK_FILE_SYSTEMS = {"nfs", "nfs4", "cifs", "smb3", "ceph", "lustre", "9p", "afs"} | {
    f"fuse.{name}" for name in ("sshfs", "glusterfs", "ceph-fuse", "rclone", "s3fs")
}


class Folder:
    def __init__(self, root: Path, volume: str | None) -> None:
        """`volume` is the id that the label must have. None allows writing without a label, to write the first."""
        self._root, self._volume = root, volume

    def read(self, path: str, limit: int | None = None) -> Generator[bytes, None, None]:
        try:
            fd = os.open(self._root / path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                if not stat.S_ISREG((found := os.fstat(fd)).st_mode):
                    raise MissingError
                if path != LABEL_NAME:  # That is read every few seconds, and would keep a tape moving.
                    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                left = min(found.st_size, limit or found.st_size)
                while chunk := os.read(fd, min(left, CHUNK_BYTES)):
                    left -= len(chunk)
                    yield chunk
            finally:
                os.close(fd)
        except (FileNotFoundError, NotADirectoryError):
            raise MissingError from None
        except OSError as error:
            if error.errno not in _MEDIUM_FAULTS:
                raise VolumeError(str(error.strerror)) from None
            if _is_on_network(self._root):
                raise VolumeError(f"its server does not answer, or fails: {error.strerror}") from None
            raise DamagedFileError(f"the file cannot be read: {error.strerror}") from None

    def write(self, path: str, source: BinaryIO, tick: Tick) -> None:
        with self._labelled() as root:
            for folder in (root / DRAFTS, (root / path).parent):
                durable.make_directory(folder, inside=root)
            with closing(durable.Draft(root / DRAFTS)) as draft:
                position = 0
                while chunk := source.read(CHUNK_BYTES):
                    draft.write(chunk, position)
                    position += len(chunk)
                    if position % _SYNC_EVERY_BYTES == 0:
                        draft.sync()
                    tick()
                draft.publish(root / path)
            durable.sync_directory((root / path).parent)

    def remove(self, path: str) -> None:
        with self._labelled() as root:
            try:
                durable.remove(root / path)
            except PermissionError as error:  # As on write-once storage.
                raise RetainedError(f"the file may not be removed: {error.strerror}") from None

    def unarchive(self, path: str, days: int) -> bool:
        return False

    def paths(self, folder: str) -> Iterator[str]:
        try:
            entries = sorted(
                (entry.name, entry.is_dir(follow_symlinks=False), entry.is_file(follow_symlinks=False))
                for entry in os.scandir(self._root / folder)
            )
        except FileNotFoundError:
            return
        except OSError as error:
            raise VolumeError(f"{folder}: {error.strerror}") from None
        for name, is_folder, is_file in entries:
            if is_folder and folder.count("/") < 8:
                yield from self.paths(f"{folder}/{name}")
            elif is_file:
                yield f"{folder}/{name}"

    def space(self) -> Space | None:
        try:
            room = Space.of(self._root)
        except OSError as error:
            raise VolumeError(str(error.strerror)) from None
        return room if room.total_mb else None  # Some network file systems do not tell.

    def clear_drafts(self) -> None:
        with self._labelled() as root, suppress(FileNotFoundError):
            for draft in (root / DRAFTS).glob("*.part"):
                if time.time() - draft.stat().st_mtime > _STALE_DRAFT_S:
                    draft.unlink()

    def drafts(self) -> list[str]:
        return [path for path in self.paths(DRAFTS) if path.endswith(".part")]

    def remove_drafts(self, names: list[str]) -> None:
        for name in names:
            self.remove(name)

    @contextmanager
    def _labelled(self) -> Iterator[Path]:
        """Check the volume's label, and yield a path to that very folder for writing.

        If it is unmounted meanwhile, the path goes with it.
        """
        try:
            fd = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
            try:
                root = Path(f"/proc/self/fd/{fd}")
                if self._volume and self._volume != _id_in(root):
                    raise VolumeError("its label has gone")
                yield root
            finally:
                os.close(fd)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise FullError("it is full") from None
            raise VolumeError(str(error.strerror)) from None


def _is_on_network(folder: Path) -> bool:
    """Tell from the table of mounts, since the file system itself may not answer."""
    real = Path(os.path.realpath(folder))
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[one] for one in (real, *real.parents) if one in kinds), None) in _NETWORK_FILE_SYSTEMS


def _id_in(root: Path) -> str | None:
    with suppress(FileNotFoundError, ApplianceError), (root / LABEL_NAME).open("rb") as file:
        return Label.decode(file.read(MAX_LABEL_BYTES)).id
    return None
