"""The BMC's sensors, through ipmitool. The BMC applies its own limits and hysteresis."""

import re
from collections.abc import Iterator
from pathlib import Path

from appliance.programs import run
from appliance.system.health.check import State
from appliance.system.health.sensor import Kind, Sensor

_DEADLINE_S = 60
_UNITS = {"degrees C": Kind.TEMPERATURE, "RPM": Kind.FAN, "Volts": Kind.VOLTAGE}
# Entity IDs, IPMI 2.0 table 43-13: power supply, power unit, power module; fan, cooling unit.
_ENTITIES = dict.fromkeys(("10", "19", "20"), Kind.POWER_SUPPLY) | dict.fromkeys(("29", "30"), Kind.FAN)
# A discrete sensor's status is always `ok`; its states tell (tables 42-2 and 42-3).
_DEGRADED = re.compile(r"predictive failure(?! deasserted)|redundancy (lost|degraded)|non-redundant|config error")
_FAILED = re.compile(r"failure detected|ac lost|out-of-range")


def read(root: Path) -> list[Sensor]:
    if not (root / "dev/ipmi0").exists():
        return []
    return list(parse(run("ipmitool", "-I", "open", "sdr", "elist", deadline_s=_DEADLINE_S)))


def parse(listing: str) -> Iterator[Sensor]:
    for line in listing.splitlines():
        if len(cells := [cell.strip() for cell in line.split("|")]) != 5:
            continue
        name, _, status, entity, text = cells
        by_unit = next((kind for unit, kind in _UNITS.items() if text.endswith(unit)), None)
        by_name = Kind.FAN if "fan" in name.lower() else None  # Some report a fan in percent.
        if kind := by_unit or _ENTITIES.get(entity.partition(".")[0]) or by_name:
            yield Sensor(kind, name, text.replace("degrees ", "") or "no state", _state(kind, status, text.lower()))


def _state(kind: Kind, status: str, text: str) -> State:
    if status == "ns" or text in ("", "device absent"):
        return State.UNKNOWN
    # A cold room is no reason to shut down.
    if status.endswith("nc") or _DEGRADED.search(text) or (kind is Kind.TEMPERATURE and status.startswith("l")):
        return State.CRITICAL if _FAILED.search(text) else State.WARNING
    return State.CRITICAL if status.endswith(("cr", "nr")) or _FAILED.search(text) else State.OK
