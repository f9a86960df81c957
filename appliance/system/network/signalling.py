"""Start and stop atm-tools' daemons for switched circuits: UNI 3.1 signalling and ILMI. Every step has a deadline."""

import time
from collections.abc import Callable

from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.network.plan import Atm

DEADLINE_S = 30
CIRCUIT = "0.0.5"  # The PVC that carries the signalling.
USE_PVCS = "use PVCs: `atm svc off`, then `atm pvc add`"

_USER_SIDE, _NETWORK_SIDE = "appliance-atmsigd@user.service", "appliance-atmsigd@network.service"
_ILMI = "appliance-ilmid.service"


def start(atm: Atm) -> None:
    """Start the signalling daemon afresh, and give adapter 0 its ATM address from the plan or by ILMI."""
    stop()
    run("atmaddr", "-r", "0", deadline_s=DEADLINE_S)
    if atm.own_atm_address:
        run("atmaddr", "-a", "0", atm.own_atm_address, deadline_s=DEADLINE_S)
    else:
        control("start", _ILMI)
    control("start", _NETWORK_SIDE if atm.is_network_side else _USER_SIDE)


def stop() -> None:
    control("stop", _ILMI, _USER_SIDE, _NETWORK_SIDE)


def control(action: str, *units: str) -> None:
    run("systemctl", action, *units, deadline_s=DEADLINE_S)


def wait_until(condition: Callable[[], bool], failure: str) -> None:
    """Poll a condition, and raise `failure` at the deadline. These daemons do not say when they are ready."""
    deadline = time.monotonic() + DEADLINE_S
    while not condition():
        if time.monotonic() > deadline:
            raise ApplianceError(failure)
        time.sleep(0.3)
