"""Run Classical IP over ATM (RFC 1577). Its own thread applies the plan, so that nothing else ever waits for ATM."""

import logging
import re
import threading
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import OverdueError, run
from appliance.system import services
from appliance.system.network import kernel, signalling
from appliance.system.network.plan import ATM_LINK, Atm, Plan, Pvc
from appliance.system.network.signalling import DEADLINE_S

log = logging.getLogger(__name__)

MTU = 9180
_ARP_DAEMON = "appliance-atmarpd.service"
_TABLES = Path("/proc/net/atm")
_POLL_S = 15


@dataclass(frozen=True)
class Adapter:
    """An ATM adapter and its AAL5 frame counts, which the kernel keeps for each adapter and not for each circuit."""

    number: int
    driver: str
    carrier: bool
    sent: int
    received: int
    errors: int


@dataclass(frozen=True)
class Circuit:
    peer: str
    circuit: str
    open: bool


@dataclass(frozen=True)
class AtmState:
    address: str
    settled: bool
    problem: str
    switched: str  # "off", "on", or why they are not on.
    adapters: list[Adapter]
    circuits: list[Circuit]


def adapters() -> list[Adapter]:
    found = []
    for row in _rows("devices"):
        number, driver = row.split()[:2]
        sent, send_errors, received, *others = map(int, re.findall(r"\(([^)]*)\)", row)[-1].split())
        carrier = Path(f"/sys/class/atm/{driver}{number}/carrier").read_text().strip() == "1"
        found.append(Adapter(int(number), driver, carrier, sent, received, send_errors + sum(others)))
    return found


def check_hardware(atm: Atm) -> None:
    """Raise ApplianceError unless the machine has the adapters needed, and Classical IP, which later kernels lack."""
    if not (numbers := [str(adapter.number) for adapter in adapters()]):
        raise ApplianceError("this machine has no ATM adapter that its kernel can drive")
    for pvc in atm.pvcs:
        if pvc.circuit.partition(".")[0] not in numbers:
            raise ApplianceError(f"circuit {pvc.circuit} names an adapter; this machine has {', '.join(numbers)}")
    try:
        run("modprobe", "clip", deadline_s=DEADLINE_S)
    except ApplianceError:
        raise ApplianceError("this kernel has no Classical IP over ATM") from None


@dataclass(frozen=True)
class _Wish:
    atm: Atm
    routes: dict[str, str]


class AtmLink:
    def __init__(self) -> None:
        self._wish = self._built = self._looked_at = _Wish(Atm(), {})
        self._problem, self._switched = "", "off"
        self._wake = threading.Event()
        threading.Thread(target=self._run, name="atm", daemon=True).start()

    def follow(self, plan: Plan) -> None:
        wish = _Wish(plan.atm, {one.network: one.gateway for one in plan.routes if one.link == ATM_LINK})
        if wish != self._wish:
            self._wish = wish
            self._wake.set()

    def state(self) -> AtmState:
        wish, opened = self._wish, _open_circuits()
        circuits = [Circuit(pvc.peer, pvc.circuit, pvc.circuit in opened) for pvc in wish.atm.pvcs]
        settled = wish is self._looked_at  # Not equality: the thread may be at work on a wish that came between.
        return AtmState(wish.atm.address, settled, self._problem, self._switched, adapters(), circuits)

    def _run(self) -> None:
        while True:
            self._wake.wait(_POLL_S)
            self._wake.clear()
            wish, problem = self._wish, ""
            try:
                self._reconcile(wish)
            except (ApplianceError, OSError) as error:
                if (problem := str(error)) != self._problem:
                    log.error("ATM: %s", problem)
            self._problem, self._looked_at = problem, wish

    def _reconcile(self, wish: _Wish) -> None:
        if wish != self._built or (wish.atm.address and not services.is_active(_ARP_DAEMON)):
            self._take_down()
            if wish.atm.address:
                self._build(wish)
            self._built = wish
        opened, faults = _open_circuits(), []
        for pvc in wish.atm.pvcs:
            if pvc.circuit not in opened:
                try:
                    _open(pvc)
                except ApplianceError as error:
                    faults.append(f"circuit {pvc.circuit} does not open: {error}")
        if faults:
            raise ApplianceError(faults[0])

    def _take_down(self) -> None:
        self._built, self._switched = _Wish(Atm(), {}), "off"
        signalling.control("stop", _ARP_DAEMON)
        signalling.stop()
        kernel.take_down(ATM_LINK)

    def _build(self, wish: _Wish) -> None:
        check_hardware(wish.atm)
        if wish.atm.arp_server:
            try:
                signalling.start(wish.atm)
                self._switched = "on"
            except ApplianceError as error:  # The PVCs still work.
                self._switched = str(error)
                log.error("ATM: %s", error)
        signalling.control("start", _ARP_DAEMON)
        signalling.wait_until(_daemon_answers, "atmarpd does not start")
        if ATM_LINK not in kernel.devices():  # Once made, it stays until the next boot.
            run("atmarp", "-c", ATM_LINK, deadline_s=DEADLINE_S)
        # atmarpd learns of the link by seeing it come up.
        kernel.bring_up(ATM_LINK, wish.atm.address, MTU, wish.routes)
        if self._switched == "on":
            run("atmarp", "-s", wish.atm.arp_server_ip, wish.atm.arp_server, "arpsrv", deadline_s=DEADLINE_S)


def _open(pvc: Pvc) -> None:
    run("atmarp", "-d", pvc.peer, ok=(0, 1), deadline_s=DEADLINE_S)  # Left over if the adapter was pulled.
    run("atmarp", "-s", pvc.peer, pvc.circuit, deadline_s=DEADLINE_S)  # LLC/SNAP is its default.


def _daemon_answers() -> bool:
    """Whether atmarpd answers, tested with a request that it will refuse.

    `atmarp -a` would only read the file that an earlier daemon left.
    """
    try:
        run("atmarp", "-d", "0.0.0.0", deadline_s=DEADLINE_S)
    except ApplianceError as error:
        return not isinstance(error, OverdueError) and "un_attach" not in str(error)
    return True


def _open_circuits() -> set[str]:
    return {".".join(row.split()[:3]) for row in _rows("pvc") if "LLC/SNAP" in row}


def _rows(table: str) -> list[str]:
    try:
        return (_TABLES / table).read_text().splitlines()[1:]
    except FileNotFoundError:  # No ATM driver is loaded.
        return []
