"""`appliance serve`: the DICOM service."""

import ctypes
import logging
import selectors
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import date
from functools import partial

from sdnotify import SystemdNotifier

from appliance import __version__, clock, durable
from appliance.archive.database.tables import totals_table
from appliance.archive.partitions.counters import Counters
from appliance.archive.unavailable import UnavailableError
from appliance.audit.alerts import Alerts
from appliance.audit.events import AuditTrail
from appliance.daemon import control
from appliance.daemon.archives import Archives
from appliance.daemon.associations.connections import Connections
from appliance.daemon.associations.session import Host
from appliance.daemon.associations.traces import Traces
from appliance.daemon.audit_sender import AuditSender
from appliance.daemon.listeners.optional_ports import OptionalPorts, Wanted
from appliance.daemon.trial_archive import TrialArchive
from appliance.daemon.upgrade import Upgrade
from appliance.daemon.watch import HostWatch
from appliance.daemon.watchdog import start_watchdog
from appliance.encoding.decoders import IDLE_S, Decoders
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.refusals import Refusals
from appliance.system import updates
from appliance.system.archive_disk import space
from appliance.wire import listeners
from appliance.workers import PeriodicTask, Worker

log = logging.getLogger(__name__)

SHUTDOWN_GRACE_S = 50
_HOUSEKEEPING_S = 2
_M_ARENA_MAX = -8  # In malloc.h.
_START_WAIT_S = 10
_LAST_MESSAGES_S = 5
_CLAIM_TRIES = 10


def serve(
    directory: DataDirectory, bind: str | None, ports: Sequence[int], tls_port: int | None, web_port: int | None
) -> None:
    """Run until SIGTERM or SIGINT. A `tls_port` or a `web_port` takes the place of the setting."""
    # A thread that waits for the interpreter gets it sooner, so that a long query does not slow ingest.
    sys.setswitchinterval(0.001)
    with suppress(AttributeError):  # Only glibc has it. Its eight heaps a core each keep what they once held.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    with ExitStack() as stack:
        _claim(directory, stack)
        sockets = [stack.enter_context(sock) for port in dict.fromkeys(ports) for sock in listeners.listen(bind, port)]
        _Server(directory, sockets, Wanted(bind, tls_port, web_port)).run()


def _claim(directory: DataDirectory, stack: ExitStack) -> None:
    """Take the lock that allows only one `serve` for a data directory.

    It tries several times, since a command that checks whether `serve` runs holds the lock for a moment.
    """
    durable.touch(directory.serve_lock)
    for _ in range(_CLAIM_TRIES):
        with suppress(BlockingIOError):
            return stack.enter_context(durable.locked(directory.serve_lock, wait=False))
        time.sleep(0.05)
    raise ApplianceError(f"another `serve` uses {directory.path}; stop it, or choose another --data")


class _Server:
    def __init__(self, directory: DataDirectory, sockets: list[socket.socket], wanted: Wanted) -> None:
        self._directory, self._sockets = directory, sockets
        self._decoders = Decoders()
        self._archives = Archives(directory, self._decoders)
        self._settings = self._archives.default.settings
        self._settings.current()  # Refuse to start on settings that cannot be read.
        self._settings.warn_of_faults()
        self._refusals = Refusals(directory.refusals)
        self._traces = Traces()
        self._trail = AuditTrail(directory, self._settings)
        self._alerts = Alerts(self._trail)
        self._connections = Connections(
            Host(directory, self._settings, self._archives, self._refusals, self._traces, self._alerts)
        )
        self._addresses = [listeners.describe(*sock.getsockname()[:2]) for sock in sockets]
        self._selector = selectors.DefaultSelector()
        numbers = [sock.getsockname()[1] for sock in sockets]
        self._ports = OptionalPorts(directory, wanted, numbers, self._selector, self._accept)
        self._ports.open(self._settings.current().settings)
        self._audit_sender = AuditSender(directory, self._settings)
        self._trial_archive = TrialArchive(self._decoders)
        self._upgrade = Upgrade(directory, self._archives)
        self._watch = None if updates.is_appliance() else HostWatch(directory)  # There, `system` runs the checks.
        self._opened = threading.Event()
        self._stopping = self._was_closed = False
        self._copied: object = None
        self._housekeeping: dict[PeriodicTask, Callable[[], object]] = {
            PeriodicTask("checking the gate"): self._refresh_state,
            PeriodicTask("tidying up"): partial(self._tidy, IDLE_S),
            PeriodicTask("summing up security alerts"): self._alerts.sum_up,
            PeriodicTask("noting the free space"): self._note_growth,
            PeriodicTask("copying the settings"): self._copy_settings,
            PeriodicTask("following the time zone"): clock.follow_zone,
        }

    def run(self) -> None:
        notifier = SystemdNotifier()
        control_socket = control.ControlSocket(
            self._directory.serve_socket,
            {
                "listening": lambda: self._addresses,
                "associations": self._connections.describe,
                "abort": self._connections.abort,
                "refusals": self._refusals.newest_first,
                "trace": self._traces.describe,
                "state": self._state,
                "jobs": self._archives.running_jobs,
                "tally": self._counters,
                "web_port": self._ports.describe_web,
                "open_trial_archive": self._trial_archive.open,
                "close_trial_archive": self._trial_archive.close,
            },
        )
        wake, wake_writer = socket.socketpair()
        with wake, wake_writer, self._selector as selector, closing(self._ports):
            wake_writer.setblocking(False)
            signal.set_wakeup_fd(wake_writer.fileno())
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, self._stop)
            selector.register(wake, selectors.EVENT_READ, partial(wake.recv, 64))
            selector.register(control_socket.socket, selectors.EVENT_READ, control_socket.answer_one)
            for sock in self._sockets:
                sock.setblocking(False)
                selector.register(sock, selectors.EVENT_READ, partial(self._accept, False, sock))

            self._ports.follow(self._settings.current().settings)
            self._trail.started()
            self._archives.start_index_monitors()
            (housekeeper := Worker("housekeeping", self._keep_house, _HOUSEKEEPING_S)).start()
            self._opened.wait(_START_WAIT_S)  # Building a lost index takes longer. Echo works meanwhile.
            title = self._settings.current().settings.ae_title
            log.info("appliance %s is listening as %s on %s", __version__, title, ", ".join(self._addresses))
            notifier.notify("READY=1")
            self._archives.start()
            self._upgrade.start()
            if self._watch:
                self._watch.start()
            start_watchdog(notifier, self._self_check)
            next_check = 0.0
            while not self._stopping:
                for key, _ in selector.select(_HOUSEKEEPING_S):
                    key.data()
                if time.monotonic() >= next_check:  # Not with the housekeeping, which can wait long for the index.
                    next_check = time.monotonic() + _HOUSEKEEPING_S / 2
                    self._ports.follow(self._settings.current().settings)
                    self._audit_sender.tend()
            signal.set_wakeup_fd(-1)

        notifier.notify("STOPPING=1")
        housekeeper.ask_to_stop()
        log.info("stopping once the objects in flight are done")
        if self._watch:
            self._watch.ask_to_stop()
        self._upgrade.stop()
        control_socket.close()
        for sock in self._sockets:
            sock.close()
        deadline = time.monotonic() + SHUTDOWN_GRACE_S
        for archive in (archives := self._archives.all()):
            archive.runner.ask_to_stop()
        self._connections.drain(SHUTDOWN_GRACE_S)
        for archive in archives:
            archive.stop(deadline)
        self._ports.wait_for_web()
        self._tidy(idle_s=0)
        self._alerts.sum_up(after_s=0)
        self._trail.stopped()
        self._audit_sender.finish(_LAST_MESSAGES_S)
        if self._watch:
            self._watch.wait(_LAST_MESSAGES_S)

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _counters(self, partition: str) -> dict[str, object]:
        found = (one.services.storage.counters for one in self._archives.all() if one.settings.partition == partition)
        return next(found, Counters()).describe() | {"open": len(self._connections.describe())}

    def _accept(self, is_secure: bool, listener: socket.socket) -> None:
        try:
            sock, peer = listener.accept()
            self._connections.take(sock, peer[0], is_secure=is_secure)
        except (BlockingIOError, ConnectionError):
            pass
        except (OSError, RuntimeError) as error:
            log.error("cannot take a connection: %s", error)
            time.sleep(0.1)  # Out of descriptors or threads, and the listener stays readable.

    def _keep_house(self) -> None:
        for task, work in self._housekeeping.items():
            task.run_if_due(work)
        self._opened.set()

    def _refresh_state(self) -> None:
        deadline = time.monotonic() + _START_WAIT_S
        for archive in self._archives.all():
            archive.refresh_state()
            if not self._opened.is_set():
                archive.index_monitor.wait_for_repair(deadline)
                archive.refresh_state()
        reason = self._archives.default.gate
        self._opened.set()
        if reason and not self._was_closed:
            log.warning("the gate is closed, storage is refused: %s", reason)
        elif self._was_closed and not reason:
            log.info("the gate is open again")
        self._was_closed = bool(reason)

    def _copy_settings(self) -> None:
        if (configuration := self._settings.current()) is not self._copied:
            self._settings.refresh_copy()
            self._copied = configuration

    def _note_growth(self) -> None:
        with suppress(UnavailableError, OSError):
            (volume := self._archives.default.volume).partition()  # Or this might be the disk under the mount point.
            room = volume.space()
            space.note_day(self._directory.growth, date.today(), room.free_mb, room.total_mb)

    def _state(self) -> dict[str, object]:
        """Return the service's state as of the last housekeeping, so that the answer never waits for the disk."""
        archives = self._archives.state()
        archives["task_faults"] |= {task.name: task.fault for task in self._housekeeping if task.fault}
        return {
            "listening": self._addresses + self._ports.addresses,
            "port_fault": self._ports.fault,
            "monitored": bool(self._watch and self._watch.is_at_work()),
            "audit_fault": self._audit_sender.fault,
            **archives,
            "associations": self._connections.describe(),
        }

    def _tidy(self, idle_s: float) -> None:
        self._decoders.retire(idle_s)
        with suppress(OSError):  # On a full disk the list is still in memory.
            self._refusals.save()

    def _self_check(self) -> None:
        """Check, for the watchdog, that the accept loop responds and that each index can begin a write."""
        if self._stopping:
            return
        control.ask(self._directory.serve_socket, "listening")
        # A restart does not bring a disk back, and would take echo away too.
        for archive in self._archives.all():
            with suppress(UnavailableError), archive.volume.partition().changing() as db:
                totals_table.get(db)
