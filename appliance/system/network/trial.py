"""Apply network changes on trial, and roll them back unless they are confirmed in time.

Only a confirmed plan is written to disk, so a restart of any kind rolls back the others.
"""

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance import durable
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.settings.tables import TableFile, Tables
from appliance.system.network import atm, effect, kernel, ports, time_discovery
from appliance.system.network.plan import Plan
from appliance.system.network.ports import Port
from appliance.workers import Worker

log = logging.getLogger(__name__)

_TIME_SERVERS_POLL_S = 5


class PlanFile(TableFile[Plan]):
    cure = "set the network again"

    def interpret(self, tables: Tables) -> Plan:
        return Plan.from_record(tables.get("plan", {}).get("1", {}))

    def save(self, plan: Plan) -> None:
        self.replace({"plan": {"1": plan.to_record()}})


@dataclass(frozen=True)
class _Trial:
    deadline: float
    timer: threading.Timer


class Network:
    """The machine's network: the plan in force, the last confirmed plan, and any change on trial."""

    def __init__(self, state: Path, audit: AuditLog) -> None:
        self.plan = self._confirmed = Plan()
        self.ports: Mapping[str, Port] = {}
        self.atm = atm.AtmLink()
        self.problem = ""  # Why the confirmed plan is not wholly in force.
        self.rolled_back = ""  # Why the last change did not last.
        self._file = PlanFile(state / "network.json")
        self._ports_file = state / "ports.json"
        self._trial_mark = state / "network.trial"
        self._audit = audit
        self._trial: _Trial | None = None
        self._lock = threading.RLock()

    @property
    def seconds_to_confirm(self) -> int | None:
        trial = self._trial
        return max(round(trial.deadline - time.monotonic()), 0) if trial else None

    def start(self) -> None:
        run("udevadm", "settle", "--timeout=60", ok=(0, 1))  # So that the ports are numbered all at once.
        with self._lock:
            if self._trial_mark.exists():
                self._note_rollback("a restart came before its confirmation")
            try:
                self.plan = self._confirmed = self._file.load()
            except ApplianceError as error:
                self._enforce()
                self.problem = str(error)
            else:
                self._enforce()

    def follow_hardware(self) -> None:
        """Apply the plan again if the ports have changed. Call when a port may have come or gone."""
        with self._lock:
            if self._named_ports() != self.ports:
                self._enforce()

    def follow_time_servers(self) -> None:
        """Keep giving the time daemon the servers that are found by broadcast, while that is switched on."""
        Worker("passing on the time servers", self._pass_on_time_servers, _TIME_SERVERS_POLL_S).run()

    def udp_ports(self) -> set[int]:
        """The UDP ports that the plan in force needs open in the firewall."""
        return {time_discovery.PORT} if self.plan.ntp_broadcast else set()

    def change(self, before: Plan, after: Plan, confirm_s: int) -> None:
        """Apply a plan on trial, to be confirmed in `confirm_s`. A further change joins the trial and restarts it."""
        with self._lock:
            if before != self.plan:
                raise ApplianceError("the network was changed meanwhile; look at `network show`, and repeat this")
            self._apply(after)
            self._end_trial()
            self.rolled_back = ""
            if after != self._confirmed:
                self._trial = _Trial(time.monotonic() + confirm_s, threading.Timer(confirm_s, self._expire))
                self._trial.timer.daemon = True
                self._trial.timer.start()
                with suppress(OSError):  # It serves only to tell the engineer afterwards.
                    durable.write_file(self._trial_mark, b"")

    def confirm(self) -> None:
        with self._lock:
            self._require_trial()
            self._keep()

    def revert(self) -> None:
        with self._lock:
            self._require_trial()
            self._roll_back()

    def adopt(self, plan: Plan) -> None:
        """Apply and keep a plan at once, when nobody is there to confirm it."""
        with self._lock:
            self._apply(plan)
            self._keep()

    def forget(self) -> None:
        """Delete the saved plan, so that every port uses DHCP from the next boot."""
        with self._lock:
            self._end_trial()
            self._file.remove()

    def _apply(self, plan: Plan) -> None:
        effect.check_hardware(plan, self.ports)
        if plan.atm.address and plan.atm != self.plan.atm:
            atm.check_hardware(plan.atm)
        try:
            effect.apply(plan, self.ports)
        except (ApplianceError, OSError):
            self._enforce()
            raise
        self.plan, self.problem = plan, ""
        self.atm.follow(plan)

    def _enforce(self) -> None:
        self.atm.follow(self.plan)
        try:
            self.ports = self._named_ports()
            effect.apply(self.plan, self.ports)
            self.problem = ""
        except (ApplianceError, OSError) as error:
            self.problem = str(error)
            log.error("the network is not as planned: %s", error)

    def _pass_on_time_servers(self) -> None:
        with self._lock:
            if self.plan.ntp_broadcast:
                effect.set_time_servers(self.plan)

    def _named_ports(self) -> Mapping[str, Port]:
        return ports.remembered(self._ports_file, kernel.ports())

    def _keep(self) -> None:
        self._file.save(self.plan)
        self._confirmed = self.plan
        self._end_trial()

    def _expire(self) -> None:
        with self._lock:
            # The trial may have ended, or begun anew, while this timer waited for the lock.
            if self._trial and self._trial.timer is threading.current_thread():
                self._roll_back()
                self._note_rollback("it was not confirmed in time")

    def _roll_back(self) -> None:
        self.plan = self._confirmed
        self._enforce()
        self._end_trial()

    def _note_rollback(self, cause: str) -> None:
        self._end_trial()
        self.rolled_back = f"a network change was rolled back: {cause}"
        log.warning("%s", self.rolled_back)
        self._audit.record(ITSELF, self.rolled_back)

    def _require_trial(self) -> None:
        if not self._trial:
            raise ApplianceError(self.rolled_back or "no network change is waiting to be confirmed")

    def _end_trial(self) -> None:
        if self._trial:
            self._trial.timer.cancel()
        self._trial = None
        with suppress(OSError):
            durable.remove(self._trial_mark)
