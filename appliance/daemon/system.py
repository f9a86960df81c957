"""`appliance system`: the one privileged process, which manages disks, network, updates and health checks.

Work on disks or update slots runs one request at a time; other requests never wait for it.
"""

import base64
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from sdnotify import SystemdNotifier

from appliance import clock
from appliance.access.certificates import Certificates, fingerprint
from appliance.audit.audit_log import AuditLog
from appliance.daemon import control
from appliance.daemon.watch import Watch
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.tables import MAX_FILE_BYTES
from appliance.system import identity, journal, services, updates
from appliance.system.archive_disk.data_disk import DataDisk
from appliance.system.commissioning import Commissioning
from appliance.system.firewall import Firewall
from appliance.system.network import kernel, report
from appliance.system.network.plan import Plan
from appliance.system.network.trial import Network
from appliance.system.storage import service_volume
from appliance.system.storage.mirror_check import MirrorCheck
from appliance.system.storage.removable_media import MountLease
from appliance.system.volume_mounts.attachments import Attachments
from appliance.system.volume_mounts.volumes import Volumes
from appliance.workers import UNTIL_WOKEN, Worker

log = logging.getLogger(__name__)

STATE = Path("/var/lib/appliance-system")
OPERATOR_GROUP = "appliance-operator"
# The web server's unit has this folder in the place of SYSTEM_SOCKET's, and may ask only these things.
WEB_SOCKET, WEB_GROUP = Path("/run/appliance-web") / control.SYSTEM_SOCKET.name, "appliance-web"
WEB_REQUESTS = ("health", "findings", "alarms", "alarm_history", "acknowledge", "test_alarms", "links", "atm")

_DISK_WAIT_S = 60
_LOCK_WAIT_S = 90
_CLOSE_WAIT_S = 20
_FOLLOW_DISK_S = 5
_TRIAL_POLL_S = 30
_SETTLING_S = 20  # After a boot, links and the archive are still coming up.
_WATCH_DEVICES = ["udevadm", "monitor", "--udev", "--subsystem-match=block", "--subsystem-match=net"]


def run_system(directory: DataDirectory, front_panel: Callable[[], None]) -> None:
    """Run the privileged process until it is stopped. Every step can be resumed from what is on the disks."""
    # On any other machine this would format the first blank disk that it saw.
    if not updates.is_appliance():
        raise ApplianceError("`system` manages the disks of the appliance image, and runs nowhere else")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    _System(directory).run(front_panel)


class _System:
    def __init__(self, directory: DataDirectory) -> None:
        self._directory = directory
        self.network = Network(STATE, AuditLog(directory))
        self._certificates = Certificates(directory)
        self._settings = SettingsFile(directory.settings)
        attachments = Attachments(STATE / "attachments.json")
        self._disk = DataDisk(directory.online, STATE / "data-disk", attachments)
        self.mirror_check = MirrorCheck(directory.online, STATE / "mirror-check.json", self._settings)
        self._volumes = Volumes(attachments, control.SYSTEM_SOCKET.with_name("ejected"))
        self._lease = MountLease(control.SYSTEM_SOCKET.with_name("medium"))  # Where `serve` cannot look.
        self._commissioning = Commissioning(directory, STATE, self.network, attachments)
        self._watch = Watch(directory, self)
        self._disk_lock = threading.Lock()
        self._ready = threading.Event()
        self._failed_version = cache(updates.failed_version)  # Only a boot or an install changes it.

    def disk_problem(self) -> str:
        return self._disk.problem

    def other_disks(self) -> dict[str, str]:
        return self._disk.others.findings

    def failed_update(self) -> str | None:
        return self._failed_version()

    def run(self, front_panel: Callable[[], None]) -> None:
        control_socket = control.ControlSocket(control.SYSTEM_SOCKET, handlers := self._handlers())
        shutil.chown(control.SYSTEM_SOCKET, group=OPERATOR_GROUP)
        web_socket = control.ControlSocket(WEB_SOCKET, for_the_web(handlers))
        shutil.chown(WEB_SOCKET, group=WEB_GROUP)
        with subprocess.Popen(_WATCH_DEVICES, stdout=subprocess.PIPE) as monitor:
            assert monitor.stdout
            try:
                _attempt(self._lease.clear)
                _attempt(self._disk.others.clear)
                _attempt(self.network.start)
                _attempt(self._commissioning.provision)
                _attempt(self._certificates.own)  # Once the machine has its name.
                _start(control_socket.answer_all, front_panel, self._check_health, self._watch.deliver_forever)
                _start(self._volumes.keep_disks_mounted, self._volumes.keep_exports_mounted)
                _start(Firewall(self._settings, self.network.udp_ports).follow_settings)
                _start(self.network.follow_time_servers, web_socket.answer_all, self._keep_web)
                self._start_with_disk()
                Worker(
                    "following the data disk", self._follow_disk, _FOLLOW_DISK_S, longest_backoff_s=_FOLLOW_DISK_S
                ).start()
                Worker("raising the data format", self._raise_format, _TRIAL_POLL_S).start()
                while events := os.read(monitor.stdout.fileno(), 1 << 20):
                    self._on_devices_changed(events)
                raise ApplianceError("udevadm has stopped reporting on devices")
            finally:
                monitor.kill()
                _attempt(self._close_disk)

    def _start_with_disk(self) -> None:
        """Bring up the data disk, and tell systemd that we are ready once that is done or has taken too long.

        The network, the archive and the console wait for the data disk, but not through hours of checking it.
        """

        def ready() -> None:
            SystemdNotifier().notify("READY=1")
            self._ready.set()

        timer = threading.Timer(_DISK_WAIT_S, ready)
        timer.daemon = True
        timer.start()
        with self._disk_lock:
            _attempt(self._disk.reconcile)
        timer.cancel()
        ready()

    def _follow_disk(self) -> None:
        with self._disk_lock:
            self._disk.follow()
            self.mirror_check.follow()

    def _close_disk(self) -> None:
        """Close the data disk if the machine is shutting down.

        Whatever writes to the archive has stopped before us. The disk lock is kept until the process ends.
        """
        if services.overall_state() == "stopping" and self._disk_lock.acquire(timeout=_CLOSE_WAIT_S):
            self._disk.close()

    def _raise_format(self) -> float | None:
        return UNTIL_WOKEN if updates.raise_format_after_trial(self._directory, self._disk_lock) else None

    def _keep_web(self) -> None:
        services.follow_web_port(self._settings)

    def _check_health(self) -> None:
        self._ready.wait()
        time.sleep(_SETTLING_S)
        self._watch.check_forever()

    def _on_devices_changed(self, events: bytes) -> None:
        # What happened does not matter, only how things stand now.
        if b"(net)" in events:
            _attempt(self.network.follow_hardware)
            self._volumes.network_changed.set()
        if b"(block)" in events:
            self._volumes.disks_changed.set()
            with self._disk_lock:
                _attempt(self._disk.reconcile)
                _attempt(self._commissioning.provision)

    def _handlers(self) -> control.Handlers:
        exclusive: control.Handlers = {
            "format": self._disk.format,
            "add_member": self._disk.add_member,
            "accept_disk": self._disk.accept,
            "borrow_disk": self._disk.lend_other,
            "return_disk": self._disk.take_back_other,
            "repair": self._disk.repair,
            "check_mirror": self.mirror_check.check,
            "repair_mirror": self.mirror_check.repair,
            "wipe": self._disk.wipe,
            "attach_disk": self._volumes.attach_disk,
            "slots": updates.slots,
            "install": self._install,
            "roll_back": lambda: updates.roll_back(self._directory.data_format()),
            "factory_reset": self._commissioning.reset,
            "reboot": services.reboot,
            "power_off": services.power_off,
            "borrow_medium": self._lease.begin,
            "usb_names": service_volume.names,
            "usb_read": lambda name: base64.b64encode(service_volume.read(name, MAX_FILE_BYTES)).decode(),
            "usb_write": lambda name, content: service_volume.write(name, base64.b64decode(content)),
        }
        return {
            **{name: partial(self._with_disk_lock, handler) for name, handler in exclusive.items()},
            **self._watch.handlers(),
            "machine": self._describe,
            "notices": self._notices,
            "disks": lambda: self._disk.describe() | {"attached": self._volumes.describe()},
            "mirror": self.mirror_check.describe,
            "attach_export": self._volumes.attach_export,
            "take_back": self._volumes.take_back,
            "detach": self._volumes.detach,
            "eject": self._volumes.eject,
            "return_medium": self._lease.end,
            "log": lambda wanted: journal.from_journal(journal.Filter(**wanted)),
            "set_clock": clock.set_clock,
            "plan": lambda: self.network.plan,
            "trial": self._describe_trial,
            "links": lambda: report.links(self.network.plan, self.network.ports),
            "atm": self.network.atm.state,
            "change_network": self._change_network,
            "confirm_network": self.network.confirm,
            "revert_network": self.network.revert,
        }

    def _with_disk_lock(self, handler: Callable[..., object], /, **arguments: Any) -> object:
        if not self._disk_lock.acquire(timeout=_LOCK_WAIT_S):
            raise ApplianceError("a disk is being checked or an update written; try again when `log` shows it done")
        try:
            return handler(**arguments)
        finally:
            self._disk_lock.release()

    def _install(self, file: str) -> None:
        if self._disk.problem:
            raise ApplianceError(f"no update could pass its trial now: {self._disk.problem}")
        self._failed_version()  # Not to be read while the slot is half written.
        try:
            updates.install(file, self._directory.data_format())
        finally:
            self._failed_version.cache_clear()

    def _change_network(self, before: object, after: object) -> None:
        confirm_s = self._settings.settings_or_defaults().network_confirm_s
        self.network.change(Plan.from_record(before), Plan.from_record(after), confirm_s)

    def _describe_trial(self) -> dict[str, object]:
        return {"confirm_within_s": self.network.seconds_to_confirm, "rolled_back": self.network.rolled_back or None}

    def _notices(self) -> list[str]:
        """What the console shows before anyone has logged in."""
        banner = f"DICOM archive on {socket.gethostname()}, version {updates.running_version()}"
        return [line for line in (banner, self._disk.problem, self._commissioning.problem) if line]

    def _describe(self) -> dict[str, object]:
        return {
            "version": updates.running_version(),
            "hostname": socket.gethostname(),
            "addresses": kernel.addresses(),
            "listening": kernel.listening(),
            "state": services.overall_state(),
            "failed_units": services.failed_units(),
            "archive": services.archive_state(),
            "archive_restarts": services.archive_restarts(),
            "provisioning_problem": self._commissioning.problem or None,
            "secure_boot": identity.secure_boot(),
            "machine_id": identity.machine_id(),
            "certificate_sha256": self._fingerprint(),
        }

    def _fingerprint(self) -> str | None:
        with suppress(ApplianceError, OSError):  # The health check tells why.
            return next(map(fingerprint, self._certificates.chain()), None)
        return None


def for_the_web(handlers: control.Handlers) -> control.Handlers:
    """Return the handlers for the web server's socket, which refuse every request that is not in WEB_REQUESTS."""

    def refuse(**_: object) -> None:
        raise ApplianceError("that is not available on the web; use the console")

    return {name: handler if name in WEB_REQUESTS else refuse for name, handler in handlers.items()}


def _attempt(step: Callable[[], object]) -> None:
    """Run a step and log its failure, which must not keep the other steps, or the console, from working."""
    try:
        step()
    except (ApplianceError, OSError) as error:
        log.error("%s", error)


def _start(*loops: Callable[[], None]) -> None:
    """Give a thread to each of these functions, which run a `Worker`."""
    for loop in loops:
        threading.Thread(target=loop, name=loop.__name__, daemon=True).start()
