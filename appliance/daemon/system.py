"""`appliance system`: the one privileged process. It does one thing at a time, so its actions never interleave."""

import logging
import os
import selectors
import shutil
import socket
import subprocess
import threading
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from sdnotify import SystemdNotifier

from appliance.daemon import control
from appliance.errors import ApplianceError
from appliance.settings.directory import DataDirectory
from appliance.system import identity, network, services, updates
from appliance.system.commissioning import Commissioning
from appliance.system.data_disk import DataDisk

log = logging.getLogger(__name__)

SOCKET = Path("/run/appliance-system/system.sock")
STATE = Path("/var/lib/appliance-system")
OPERATOR_GROUP = "appliance-operator"

_DISK_WAIT_S = 60
_WATCH_DISKS = ["udevadm", "monitor", "--udev", "--subsystem-match=block"]


def run_system(directory: DataDirectory) -> None:
    """Run until killed. Every step can be taken up again from what is on the disks."""
    # On any other machine this would format the first blank disk that it saw.
    if not updates.is_appliance():
        raise ApplianceError("`system` manages the disks of the appliance image, and runs nowhere else")
    _System(directory).run()


class _System:
    def __init__(self, directory: DataDirectory) -> None:
        self._disk = DataDisk(directory.online, STATE / "data-disk")
        self._commissioning = Commissioning(directory, STATE)
        self._key = STATE / "identity.pem"

    def run(self) -> None:
        control_socket = control.ControlSocket(SOCKET, self._handlers())
        shutil.chown(SOCKET, group=OPERATOR_GROUP)
        with subprocess.Popen(_WATCH_DISKS, stdout=subprocess.PIPE) as monitor, selectors.DefaultSelector() as selector:
            assert monitor.stdout
            events = monitor.stdout.fileno()
            selector.register(events, selectors.EVENT_READ, lambda: self._on_disk_event(events))
            selector.register(control_socket.socket, selectors.EVENT_READ, control_socket.answer_one)
            try:
                _attempt(lambda: identity.make_key(self._key))
                _attempt(self._commissioning.restore)
                _attempt(self._commissioning.provision)
                self._start_with_disk()
                while True:
                    for key, _ in selector.select():
                        key.data()
            finally:
                monitor.kill()

    def _start_with_disk(self) -> None:
        """The archive and the console wait for the data disk, but not through hours of checking it."""
        ready = partial(SystemdNotifier().notify, "READY=1")
        impatience = threading.Timer(_DISK_WAIT_S, ready)
        impatience.start()
        _attempt(self._disk.reconcile)
        impatience.cancel()
        ready()

    def _handlers(self) -> control.Handlers:
        return {
            "machine": self._describe,
            "notices": self._notices,
            "disks": self._disk.describe,
            "format": self._disk.format,
            "add_member": self._disk.add_member,
            "repair": self._disk.repair,
            "wipe": self._disk.wipe,
            "slots": lambda: [asdict(slot) for slot in updates.slots()],
            "install": self._install,
            "roll_back": updates.roll_back,
            "factory_reset": self._commissioning.reset,
            "reboot": services.reboot,
        }

    def _on_disk_event(self, events: int) -> None:
        # What happened does not matter, only how things stand now.
        if not os.read(events, 1 << 20):
            raise ApplianceError("udevadm has stopped reporting on disks")
        _attempt(self._disk.reconcile)
        _attempt(self._commissioning.provision)

    def _install(self, file: str) -> None:
        if self._disk.problem:
            raise ApplianceError(f"no update could pass its trial now: {self._disk.problem}")
        updates.install(file)

    def _notices(self) -> list[str]:
        """What the console shows before anyone has logged in."""
        banner = f"DICOM archive on {socket.gethostname()}, version {updates.running_version()}"
        return [line for line in (banner, self._disk.problem, self._commissioning.problem) if line]

    def _describe(self) -> dict[str, object]:
        return {
            "version": updates.running_version(),
            "hostname": socket.gethostname(),
            "addresses": network.addresses(),
            "listening": network.listening(),
            "state": services.overall_state(),
            "failed_units": services.failed_units(),
            "archive": services.archive_state(),
            "archive_restarts": services.archive_restarts(),
            "provisioning_problem": self._commissioning.problem or None,
            "secure_boot": identity.secure_boot(),
            "machine_id": identity.machine_id(),
            "certificate_sha256": identity.fingerprint(self._key) if self._key.exists() else None,
        }


def _attempt(step: Callable[[], None]) -> None:
    """One step's failure must not keep the others, or the console, from working."""
    try:
        step()
    except (ApplianceError, OSError) as error:
        log.error("%s", error)
