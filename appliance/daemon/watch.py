"""Run the health checks and send their alarms: in `system` on the appliance, in `serve` on a host, or in a command."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.daemon import control
from appliance.daemon.listeners.web_state import web_state
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system import services
from appliance.system.archive_disk import space
from appliance.system.health import safeguards, smart
from appliance.system.health.alarms import Finding
from appliance.system.health.checks.sensors import TEMPERATURE
from appliance.system.health.monitor import Monitor
from appliance.system.health.probes import Appliance, Probes
from appliance.workers import Worker

log = logging.getLogger(__name__)

ROUND_S = 10
_SERVICE_KEPT_S = 1
_STALE_AFTER_S = 6 * ROUND_S


class Watch:
    """The health monitor, with its control requests and its safeguards against overheating and failing disks."""

    def __init__(
        self, directory: DataDirectory, appliance: Appliance | None = None, *, continuous: bool = False
    ) -> None:
        self._directory = directory
        settings = SettingsFile(directory.settings)
        self._probes = Probes(directory, settings, self._ask_serve, appliance, partial(web_state, directory, settings))
        self._latest: list[Finding] = []
        self._monitor = Monitor(self._probes, continuous=continuous or appliance is not None)
        self._overheating = safeguards.Overheating(self._shut_down)

    def handlers(self) -> control.Handlers:
        return {
            "health": lambda: [asdict(finding) for finding in self._monitor.round(fresh=True)],
            "findings": lambda: [asdict(finding) for finding in self._latest or self._monitor.round()],
            "alarms": self.alarms,
            "alarm_history": lambda after: [asdict(one) for one in self._monitor.board.history if one.number > after],
            "acknowledge": self._monitor.acknowledge,
            "test_alarms": self._monitor.test_channels,
        }

    def alarms(self) -> list[dict[str, Any]]:
        return self._monitor.board.describe()

    def check_once(self, *, clear_at_once: bool = False) -> None:
        self._latest = self._monitor.round(clear_at_once=clear_at_once)

    def recheck(self, name: str) -> None:
        self._monitor.recheck(name)

    def check_forever(self) -> None:
        Worker("the health monitor", self._check_and_guard, ROUND_S, longest_backoff_s=ROUND_S).run()

    def deliver_forever(self) -> None:
        self.delivery().run()

    def delivery(self) -> Worker:
        """Make a worker that sends waiting alarms, apart from the checks, which a hung mail relay must not delay."""
        return Worker("sending alarms", self.deliver, 1, longest_backoff_s=ROUND_S)

    def deliver(self) -> None:
        self._monitor.deliver()

    def _check_and_guard(self) -> None:
        self.check_once()
        heat = next(finding for finding in self._latest if finding.id == TEMPERATURE)
        limit_s = self._probes.settings.settings_or_defaults().overheat_shutdown_s
        self._overheating.observe(heat.state, heat.detail, time.monotonic(), limit_s)
        self._guard_gate()

    def _guard_gate(self) -> None:
        try:
            space.data_file_system(self._directory)
            data_disks = smart.disks_under(self._directory.online)
        except (ApplianceError, OSError):
            return
        with suppress(OSError):  # The state partition's own check reports that.
            safeguards.guard_gate(self._directory.hold, self._probes.disks(), data_disks)

    def _shut_down(self, cause: str) -> None:
        log.critical("shutting down: %s", cause)
        AuditLog(self._directory).record(ITSELF, f"shut down: {cause}")
        services.power_off()

    def _ask_serve(self) -> Any:
        return self._probes.cached(
            "serve", _SERVICE_KEPT_S, partial(control.ask, self._directory.serve_socket, "state")
        )


class HostWatch:
    """The workers of `serve` that run the checks and send the alarms on a host.

    They never close the gate or shut the machine down.
    """

    def __init__(self, directory: DataDirectory) -> None:
        self._watch = Watch(directory, continuous=True)
        self._checked_at = -math.inf
        checks = Worker("the health monitor", self._check, ROUND_S, longest_backoff_s=ROUND_S)
        self._workers = [checks, self._watch.delivery()]

    def start(self) -> None:
        for worker in self._workers:
            worker.start()

    def ask_to_stop(self) -> None:
        for worker in self._workers:
            worker.ask_to_stop()

    def wait(self, timeout_s: float) -> None:
        """Wait for the workers to end, for at most `timeout_s`.

        Python aborts if it exits while a thread is inside the cryptography library, as a round of checks can be.
        """
        deadline = time.monotonic() + timeout_s
        for worker in self._workers:
            worker.wait(deadline)

    def is_at_work(self) -> bool:
        """Whether a round of checks has finished recently, so that the alarms are current."""
        return time.monotonic() - self._checked_at < _STALE_AFTER_S

    def _check(self) -> None:
        # What was raised while `serve` was down has had its time to pass.
        self._watch.check_once(clear_at_once=self._checked_at == -math.inf)
        self._checked_at = time.monotonic()


@contextmanager
def for_one_command(directory: DataDirectory) -> Iterator[Watch]:
    yield Watch(directory)
