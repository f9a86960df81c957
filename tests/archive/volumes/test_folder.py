"""What an error of the file system means for a folder's file. tests/vm has a real NFS server."""

import errno
import os
from types import SimpleNamespace

import psutil
import pytest

from appliance.archive.files import DamagedFileError
from appliance.archive.volumes.folder import Folder
from appliance.archive.volumes.store import RetainedError, VolumeError


def failing_with(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize(
    ("file_system", "number", "expected"),
    [
        ("ext4", errno.EIO, DamagedFileError),
        ("fuseblk", errno.EIO, DamagedFileError),
        ("xfs", errno.EUCLEAN, DamagedFileError),
        ("nfs4", errno.EIO, VolumeError),
        ("nfs4", errno.ETIMEDOUT, VolumeError),
        ("nfs", errno.ESTALE, VolumeError),
        ("cifs", errno.EIO, VolumeError),
        ("fuse.sshfs", errno.EIO, VolumeError),
    ],
)
def test_a_read_error_is_damage_only_on_a_local_disk(tmp_path, monkeypatch, file_system, number, expected):
    (folder := tmp_path / "share/volume").mkdir(parents=True)
    (folder / "FILE").write_bytes(b"image")
    (tmp_path / "link").symlink_to(folder)
    table = [("/", "nfs" if expected is DamagedFileError else "ext4"), (folder.parent, "autofs")]
    table += [(folder.parent, file_system), (tmp_path / "share/vol", "tmpfs")]
    mounts = [SimpleNamespace(mountpoint=str(point), fstype=kind) for point, kind in table]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    with monkeypatch.context() as broken, pytest.raises(expected, match=os.strerror(number)):
        broken.setattr(os, "read", failing_with(number))
        list(Folder(tmp_path / "link", None).read("FILE"))


def test_a_file_on_write_once_storage_is_said_to_stay(tmp_path, monkeypatch):
    (tmp_path / "FILE").touch()
    with monkeypatch.context() as sealed, pytest.raises(RetainedError, match="not permitted"):
        sealed.setattr(os, "unlink", failing_with(errno.EPERM))
        Folder(tmp_path, None).remove("FILE")
