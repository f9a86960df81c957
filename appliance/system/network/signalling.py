"""Switched ATM circuits: UNI 3.1 signalling and ILMI. Every step has a deadline."""

import select
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.network import svc_probe
from appliance.system.network.plan import Atm

DEADLINE_S = 30
USE_PVCS = "use PVCs: `atm svc off`, then `atm pvc add`"

_SIGNALLING, _ILMI = "appliance-atmsigd.service", "appliance-ilmid.service"
# The PVCs are down during a trial call, so this kernel gets only one.
_KERNEL_IS_SILENT = Path("/run/appliance-network/no-switched-circuits")
_SVC_TABLE = Path("/proc/net/atm/svc")


def start(atm: Atm) -> None:
    """Start the signalling daemon, and get our ATM address from the plan or by ILMI.

    Raises ApplianceError, with the daemons stopped, unless it is safe to let atmarpd use them.
    """
    try:
        _probe(atm.arp_server)
        control("start", _SIGNALLING)
        run("atmaddr", "-r", "0", deadline_s=DEADLINE_S)
        if atm.own_atm_address:
            run("atmaddr", "-a", "0", atm.own_atm_address, deadline_s=DEADLINE_S)
        else:
            control("start", _ILMI)
            wait_until(_has_address, "the switch gives no address by ILMI; set one with `atm svc set --address`")
    except ApplianceError:
        stop()
        raise


def stop() -> None:
    control("stop", _ILMI, _SIGNALLING)


def control(action: str, *units: str) -> None:
    run("systemctl", action, *units, deadline_s=DEADLINE_S)


def wait_until(condition: Callable[[], bool], failure: str) -> None:
    """Poll a condition, and raise `failure` at the deadline. The ATM daemons do not say when they are ready."""
    deadline = time.monotonic() + DEADLINE_S
    while not condition():
        if time.monotonic() > deadline:
            raise ApplianceError(failure)
        time.sleep(0.3)


def _probe(atm_address: str) -> None:
    outcome = svc_probe.SILENT if _KERNEL_IS_SILENT.exists() else _trial_call(atm_address)
    if outcome == svc_probe.SILENT:
        _KERNEL_IS_SILENT.touch()
        raise ApplianceError(f"switched circuits do not work on this kernel; {USE_PVCS}")
    if outcome != svc_probe.ANSWERED:
        raise ApplianceError(f"a trial call failed ({outcome or 'see `log`'}); {USE_PVCS}")


def _trial_call(atm_address: str) -> str:
    control("start", _SIGNALLING)
    # The daemon's own socket is the table's first row.
    wait_until(lambda: len(_SVC_TABLE.read_text().splitlines()) > 1, "the signalling daemon does not start")
    command = [sys.executable, "-I", svc_probe.__file__, atm_address]
    probe = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert probe.stdin and probe.stdout
    with probe.stdin, probe.stdout:
        has_spoken = select.select([probe.stdout], [], [], svc_probe.TIMEOUT_S + DEADLINE_S)[0]
        outcome = probe.stdout.readline().strip() if has_spoken else svc_probe.SILENT
        stop()
    return outcome


def _has_address() -> bool:
    return run("atmaddr", "-n", "0", deadline_s=DEADLINE_S).strip()[:2] in ("39", "45", "47")
