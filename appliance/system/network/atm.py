"""Run Classical IP over ATM (RFC 1577). Its own thread applies the plan, so that nothing else ever waits for ATM."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.network import kernel, signalling
from appliance.system.network.clip import sockets, status
from appliance.system.network.clip.sockets import MTU
from appliance.system.network.clip.status import Status, SwitchedCircuit
from appliance.system.network.plan import ATM_LINK, Atm, Plan
from appliance.system.network.signalling import DEADLINE_S
from appliance.workers import Worker

log = logging.getLogger(__name__)

_DAEMON = "appliance-clip.service"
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
    atm_address: str = ""
    svcs: tuple[SwitchedCircuit, ...] = ()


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
    if atm.is_switched and "0" not in numbers:
        raise ApplianceError(f"switched circuits need adapter 0; {signalling.USE_PVCS}")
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
        self._problem = ""
        self._worker = Worker("running ATM", self._look, _POLL_S)
        self._worker.start()

    def follow(self, plan: Plan) -> None:
        wish = _Wish(plan.atm, {one.network: one.gateway for one in plan.routes if one.link == ATM_LINK})
        if wish != self._wish:
            self._wish = wish
            self._worker.woken.set()

    def state(self) -> AtmState:
        wish, opened = self._wish, _open_circuits("LLC/SNAP")
        circuits = [Circuit(pvc.peer, pvc.circuit, pvc.circuit in opened) for pvc in wish.atm.pvcs]
        settled = wish is self._looked_at  # Not equality: the thread may be at work on a wish that came between.
        daemon = status.read_status() or Status(switched="ATM is not running" if wish.atm.is_switched else status.OFF)
        problem = self._problem or daemon.problem
        return AtmState(
            wish.atm.address, settled, problem, daemon.switched, adapters(), circuits, daemon.atm_address, daemon.svcs
        )

    def _look(self) -> None:
        wish, problem = self._wish, ""
        try:
            self._reconcile(wish)
        except (ApplianceError, OSError) as error:
            if (problem := str(error)) != self._problem:
                log.error("ATM: %s", problem)
        self._problem, self._looked_at = problem, wish

    def _reconcile(self, wish: _Wish) -> None:
        if wish != self._built or (wish.atm.address and not status.read_status()):
            self._take_down()
            if wish.atm.address:
                self._build(wish)
            self._built = wish
        # The circuit is gone if the daemon has ended, or the adapter was pulled. The PVCs go on meanwhile.
        if wish.atm.is_switched and signalling.CIRCUIT not in _open_circuits():
            signalling.start(wish.atm)
            with suppress(ApplianceError):  # The status says what is missing, and the daemon goes on trying.
                signalling.wait_until(lambda: self._wish is not wish or _is_switched_on(), "")

    def _take_down(self) -> None:
        self._built = _Wish(Atm(), {})
        signalling.control("stop", _DAEMON)
        signalling.stop()
        kernel.take_down(ATM_LINK)

    def _build(self, wish: _Wish) -> None:
        check_hardware(wish.atm)
        if ATM_LINK not in kernel.devices():
            sockets.create_link()
        kernel.bring_up(ATM_LINK, wish.atm.address, MTU, wish.routes)
        status.write_settings(wish.atm)
        signalling.control("start", _DAEMON)  # Returns once it has tried the PVCs.


def _is_switched_on() -> bool:
    return (status.read_status() or Status()).switched == status.ON


def _open_circuits(encapsulation: str = "") -> set[str]:
    return {".".join(row.split()[:3]) for row in _rows("pvc") if encapsulation in row}


def _rows(table: str) -> list[str]:
    try:
        return (_TABLES / table).read_text().splitlines()[1:]
    except FileNotFoundError:  # No ATM driver is loaded.
        return []
