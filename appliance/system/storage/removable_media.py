"""Mount the USB stick, the optical disc or another disk for one console, for the length of a command."""

import logging
import os
import select
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath

from appliance.errors import ApplianceError, printable
from appliance.system.storage import mounts, service_volume

log = logging.getLogger(__name__)


class MountLease:
    """A mount that one process at a time may borrow. It is unmounted when the process gives it back or exits."""

    def __init__(self, mount_point: Path, what: str = "the stick or disc") -> None:
        self._what = what
        self._mount_point = mount_point
        self._lock = threading.Lock()
        self._borrower: int | None = None
        self._undo = ExitStack()
        self._watched: set[int] = set()

    def clear(self) -> None:
        """Unmount anything that an earlier `system` process left lent."""
        mounts.unmount(self._mount_point)

    def begin(self, wanted: str, writable: bool, pid: int) -> str:
        """Mount the stick or disc until the process `pid` gives it back or ends. Returns where `wanted` is on it."""

        def mount(point: Path, undo: ExitStack) -> Path:
            device = service_volume.require(writable=writable)
            point.mkdir(exist_ok=True)
            service_volume.mount(device, point, "rw" if writable else "ro", *mounts.for_owner(device))
            if writable:
                undo.callback(mounts.wait_until_released, device)
            undo.callback(mounts.unmount, point)
            place = within(point, wanted)
            if writable and device.signature == "ext4":
                _lend_folder(next(folder for folder in (place, *place.parents) if folder.is_dir()), undo)
            return place

        return self.lend(mount, pid)

    def lend(self, mount: Callable[[Path, ExitStack], Path], pid: int) -> str:
        """Lend what `mount` mounts at the given point. It tells the stack how to undo that, and returns the path."""
        with self._lock, ExitStack() as undo:
            if self._borrower is not None:
                raise ApplianceError(f"the other console is using {self._what}; try again when it has finished")
            self._watch(pid)
            place = mount(self._mount_point, undo)
            self._borrower, self._undo = pid, undo.pop_all()
            return str(place)

    @property
    def is_lent(self) -> bool:
        return self._borrower is not None

    def end(self, pid: int) -> None:
        with self._lock:
            if self._borrower == pid:
                self._borrower = None
                self._undo.close()

    def _watch(self, pid: int) -> None:
        def outlive(process: int) -> None:
            select.select([process], [], [])
            os.close(process)
            self._watched.discard(pid)
            try:
                self.end(pid)
            except (ApplianceError, OSError) as error:
                log.error("%s", error)

        if pid not in self._watched:
            process = os.pidfd_open(pid)
            self._watched.add(pid)
            threading.Thread(target=outlive, args=[process], name="lease", daemon=True).start()


def within(top: Path, path: str) -> Path:
    """Return `path` taken relative to `top`, refusing `..` and symbolic links. It need not exist."""
    place = top
    for name in PurePosixPath(path.lstrip("/")).parts:
        place /= name
        if name == ".." or "\0" in name or place.is_symlink():
            raise ApplianceError(f"'{printable(path)}' must be a path on the stick or disc, with no .. and no link")
    return place


def _lend_folder(folder: Path, undo: ExitStack) -> None:
    """Give a folder to the unprivileged user until `undo` runs, since no mount option overrides ext4's owners."""

    def give_back(uid: int) -> None:
        with suppress(OSError):  # The stick has been pulled, which the unmounting reports.
            os.chown(folder, uid, -1, follow_symlinks=False)

    undo.callback(give_back, folder.stat().st_uid)
    os.chown(folder, mounts.owner()[0], -1, follow_symlinks=False)
