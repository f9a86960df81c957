"""Attach the disks and NFS exports that carry volumes, and keep them mounted. Neither kind waits for the other."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from appliance.errors import ApplianceError, printable
from appliance.settings.volumes import volume_name
from appliance.system import services
from appliance.system.storage import disks, erasure, mounts
from appliance.system.volume_mounts import nfs
from appliance.system.volume_mounts.attachments import Attachment, Attachments
from appliance.system.volume_mounts.volume_choice import Export, check_free, file_system_to_keep
from appliance.system.volume_mounts.volume_disks import VolumeDisks, format_disk
from appliance.workers import UNTIL_WOKEN, Worker

log = logging.getLogger(__name__)

_NFS_ROUND_S = 15
_TURN_WAIT_S = 90


class Volumes:
    def __init__(self, attachments: Attachments, ejections: Path) -> None:
        self._attachments = attachments
        self._disks = VolumeDisks(ejections)
        self._disk_lock, self._nfs_lock = threading.Lock(), threading.Lock()
        self.disks_changed, self.network_changed = threading.Event(), threading.Event()
        self._problems: dict[str, str] = {}
        self._undo: dict[str, ExitStack] = {}  # Of the last `attach` of each name.

    def keep_disks_mounted(self) -> None:
        Worker("mounting the volumes' disks", self._mount_disks, UNTIL_WOKEN, woken=self.disks_changed).run()

    def keep_exports_mounted(self) -> None:
        Worker("mounting NFS exports", self._mount_exports, _NFS_ROUND_S, woken=self.network_changed).run()

    def _mount_disks(self) -> None:
        with self._disk_lock:
            volumes = [one for one in self._attachments.load().values() if one.uuid]
            attached = self._disks.survey() if volumes else []
            for volume in volumes:
                self._tend(volume, partial(self._disks.reconcile, volume, attached))

    def _mount_exports(self) -> None:
        for volume in self._attachments.load().values():
            if volume.export:
                self._tend(volume, partial(self._reconcile_export, volume))

    def describe(self) -> list[dict[str, object]]:
        mounted = mounts.table()
        return [
            {
                "volume": one.name,
                "source": one.export or "disk",
                "mounted": one.mount_point in mounted,
                "problem": self._problems.get(one.name) or None,
            }
            for one in self._attachments.load().values()
        ]

    def attach_disk(self, name: str, source: str, confirm: str, known: bool) -> str:
        """Attach a disk as a volume, formatting it if need be, and return the mount point.

        `known` says that the archive already has a volume of this name, so a disk that needs formatting is refused.
        """
        _check_name(name)
        with _taking(self._disk_lock):
            disk = erasure.named(disks.attached(), source)
            if not (device := file_system_to_keep(disk, confirm)):
                if known or name in self._attachments.load():
                    raise ApplianceError(f"there is a volume {name} already, and not on {disk.name}; choose a new name")
                device = format_disk(disk, confirm)
            volume = Attachment(name, uuid=device.uuid)
            with self._attaching(volume) as undo:
                self._disks.mount(volume, device, confirm, undo)
        return str(volume.mount_point)

    def attach_export(self, name: str, source: str) -> str:
        _check_name(name)
        volume = Attachment(name, export=str(Export.parse(source)))
        with _taking(self._nfs_lock), self._attaching(volume) as undo:
            if volume.mount_point not in mounts.table():
                undo.callback(mounts.abandon, volume.mount_point)
                nfs.mount(volume)
        return str(volume.mount_point)

    def take_back(self, name: str) -> None:
        """Undo the last `attach` of this name, when the archive has refused what was mounted."""
        if volume := self._attachments.load().get(name):
            with _taking(self._turn_of(volume)):
                self._undo.pop(name, ExitStack()).close()
            self.disks_changed.set()

    def detach(self, name: str) -> None:
        if volume := self._attachments.load().get(name):
            with _taking(self._turn_of(volume)):
                self._attachments.put(name, None)
                self._problems.pop(name, None)
                (mounts.abandon if volume.export else mounts.unmount)(volume.mount_point)

    def eject(self, name: str) -> dict[str, str]:
        volume = self._attachments.load().get(name)
        if not volume or volume.export:
            raise ApplianceError(f"{printable(name)} is not a volume on a disk; `disk list` shows those")
        with _taking(self._disk_lock):
            disk = self._disks.eject(volume)
        return {"name": disk.name, "serial": disk.serial}

    def _turn_of(self, volume: Attachment) -> threading.Lock:
        return self._nfs_lock if volume.export else self._disk_lock

    @contextmanager
    def _attaching(self, volume: Attachment) -> Iterator[ExitStack]:
        before = self._attachments.load()
        check_free(volume, before.values(), mounted=volume.mount_point in mounts.table())
        with ExitStack() as undo:
            yield undo
            self._attachments.put(volume.name, volume)
            undo.callback(self._attachments.put, volume.name, before.get(volume.name))
            self._undo[volume.name] = undo.pop_all()
        self._problems.pop(volume.name, None)

    def _reconcile_export(self, volume: Attachment) -> None:
        if volume.mount_point in mounts.table() and nfs.answers(volume):
            return
        with self._nfs_lock:
            if self._attachments.load().get(volume.name) != volume:
                return
            if volume.mount_point in mounts.table():
                # Unmounted, the volume is merely absent, and nothing more waits for it.
                mounts.abandon(volume.mount_point)
                raise ApplianceError(f"{volume.export} has stopped answering")
            nfs.mount(volume)
            log.info("%s is volume %s", volume.export, volume.name)

    def _tend(self, volume: Attachment, reconcile: Callable[[], None]) -> None:
        problem = ""
        try:
            # What systemd has unmounted for a shutdown has to stay so.
            if volume.mount_point in mounts.table() or services.overall_state() != "stopping":
                reconcile()
        except (ApplianceError, OSError) as error:
            problem = str(error)
        if problem and problem != self._problems.get(volume.name):
            log.error("volume %s: %s", volume.name, problem)
        self._problems[volume.name] = problem


def _check_name(name: str) -> None:
    """Refuse an invalid volume name, since the name becomes part of a path."""
    try:
        volume_name(name)
    except ValueError as error:
        raise ApplianceError(f"'{printable(name)}': {error}") from None


@contextmanager
def _taking(turn: threading.Lock) -> Iterator[None]:
    if not turn.acquire(timeout=_TURN_WAIT_S):
        raise ApplianceError("another volume is being checked or mounted; try again when `log` shows it done")
    try:
        yield
    finally:
        turn.release()
