"""The two files between `system` and the daemon: the settings that it starts with, and the status that it reports."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from appliance.system.network.plan import Atm, Plan

ON, OFF = "on", "off"

_SETTINGS = Path("/run/appliance-network/atm.json")
_STATUS = Path("/run/appliance-clip/status.json")  # Its folder goes when the daemon ends.


@dataclass(frozen=True)
class SwitchedCircuit:
    peer: str  # Empty until a caller has told its IP address.
    circuit: str
    atm_address: str


@dataclass(frozen=True)
class Status:
    problem: str = ""  # With a PVC.
    switched: str = OFF  # ON, OFF, or why they are not on.
    atm_address: str = ""
    svcs: tuple[SwitchedCircuit, ...] = ()


def write_settings(atm: Atm) -> None:
    _write(_SETTINGS, asdict(atm))


def read_settings() -> Atm:
    return Plan.from_record({"atm": json.loads(_SETTINGS.read_text())}).atm


def write_status(status: Status) -> None:
    _write(_STATUS, asdict(status))


def read_status() -> Status | None:
    """Return the daemon's status, or None if it does not run."""
    try:
        record = json.loads(_STATUS.read_text())
    except FileNotFoundError:
        return None
    return Status(**record | {"svcs": tuple(SwitchedCircuit(**one) for one in record["svcs"])})


def _write(path: Path, record: object) -> None:
    staged = path.with_suffix(".new")
    staged.write_text(json.dumps(record))
    staged.chmod(0o644)
    staged.rename(path)
