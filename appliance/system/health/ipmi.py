"""Read the BMC's sensors through ipmitool. Section and table numbers are those of IPMI 2.0.

The BMC judges a threshold sensor by its own limits and hysteresis. A discrete sensor is listed as `ok` whatever it
says, so it is judged here by its states. The listing lacks its type, which comes from the BMC's sensor records.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from appliance.programs import ProgramError, run
from appliance.system.health import ipmi_states
from appliance.system.health.check import State
from appliance.system.health.sensor import Kind, Sensor

_DEADLINE_S = 60
_IPMITOOL = ("ipmitool", "-I", "open")
_UNITS = {"degrees C": Kind.TEMPERATURE, "degrees F": Kind.TEMPERATURE, "RPM": Kind.FAN, "Volts": Kind.VOLTAGE}
_POWER_SUPPLY_TYPE = 0x08
_TYPES = {  # Table 42-3.
    0x01: Kind.TEMPERATURE,
    0x02: Kind.VOLTAGE,
    0x04: Kind.FAN,
    0x07: Kind.OTHER,  # Processor
    _POWER_SUPPLY_TYPE: Kind.POWER_SUPPLY,
    0x09: Kind.POWER_SUPPLY,  # Power unit
    0x0A: Kind.FAN,  # Cooling device
    0x0C: Kind.OTHER,  # Memory
    0x0D: Kind.OTHER,  # Drive slot
    0x29: Kind.VOLTAGE,  # Battery
}
# Entity IDs, table 43-13: power supply, power unit, power module; fan, cooling unit; battery.
_ENTITIES = dict.fromkeys((10, 19, 20), Kind.POWER_SUPPLY) | dict.fromkeys((29, 30), Kind.FAN) | {40: Kind.VOLTAGE}
_NAMES = {Kind.FAN: re.compile("fan"), Kind.POWER_SUPPLY: re.compile(r"\bpsu?(?![a-z])|power ?(supply|unit)")}
_SENSOR_RECORDS = (0x01, 0x02)  # Full and compact, sections 43.1 and 43.2.
_SENSOR_SPECIFIC = 0x6F
_HEADER_BYTES, _USED_BYTES = 5, 20
_LINE = re.compile(r"(.*?) *\| *([0-9A-F]{2})h *\| *(\w+) *\| *([0-9]+)\.([0-9]+) *\|(.*)", re.IGNORECASE)

SensorKey = tuple[int, int, int]  # A sensor's number, and its entity's ID and instance.


@dataclass(frozen=True)
class Record:
    """What a sensor's record adds to its line in the listing."""

    kind: Kind | None
    is_sound_without_state: bool  # All its states are faults. A supply that can say that it is present is absent then.


def read(root: Path) -> list[Sensor]:
    if not (root / "dev/ipmi0").exists():
        return []
    with tempfile.TemporaryDirectory() as folder:
        dump = Path(folder, "records")
        try:
            run(*_IPMITOOL, "sdr", "dump", dump, deadline_s=_DEADLINE_S)
            records = dict(parse_records(dump.read_bytes()))
        except (ProgramError, OSError):  # One record that cannot be read fails the dump, but not the listing.
            records = {}
        cache = ("-S", dump) if records else ()  # So that the slow BMC is not asked for the records twice.
        return list(parse(run(*_IPMITOOL, *cache, "sdr", "elist", deadline_s=_DEADLINE_S), records))


def parse_records(dump: bytes) -> Iterator[tuple[SensorKey, Record]]:
    """Read the file that `ipmitool sdr dump` writes: the sensor data records, one after another."""
    at = 0
    while len(head := dump[at : at + _USED_BYTES]) >= _HEADER_BYTES:
        at += _HEADER_BYTES + head[4]
        if head[3] in _SENSOR_RECORDS and len(head) == _USED_BYTES:
            sensor_type, reading_type, readable_states = head[12], head[13], head[18]
            tells_presence = sensor_type == _POWER_SUPPLY_TYPE and readable_states & 1
            record = Record(_TYPES.get(sensor_type), reading_type == _SENSOR_SPECIFIC and not tells_presence)
            yield (head[7], head[8], head[9] & 0x7F), record


def parse(listing: str, records: Mapping[SensorKey, Record] | None = None) -> Iterator[Sensor]:
    """Read the output of `ipmitool sdr elist`. A sensor of no known kind is left out unless it shows a fault."""
    for match in filter(None, map(_LINE.fullmatch, listing.splitlines())):
        name, number, status, entity, instance, text = (cell.strip() for cell in match.groups())
        record = (records or {}).get((int(number, 16), int(entity), int(instance)), Record(None, False))
        kind = _kind_by_unit(text) or record.kind or _ENTITIES.get(int(entity)) or _kind_by_words(name, text)
        if status == "ns":
            state = State.UNKNOWN
        elif status != "ok":
            state = _judge_threshold(kind, status)
        elif text:
            state = ipmi_states.judge(kind, name, text)
        else:
            state = State.OK if record.is_sound_without_state else State.UNKNOWN
        if kind or state.is_fault:
            yield Sensor(kind or Kind.OTHER, name, text.replace("degrees ", "") or "no state", state)


def _kind_by_unit(text: str) -> Kind | None:
    value = text.partition(",")[0]  # A discrete sensor can have one too, before its states.
    return next((kind for unit, kind in _UNITS.items() if value.endswith(unit)), None)


def _kind_by_words(name: str, text: str) -> Kind | None:
    by_name = next((kind for kind, pattern in _NAMES.items() if pattern.search(name.lower())), None)
    return by_name or (Kind.POWER_SUPPLY if ipmi_states.is_of_power_supply(text) else None)


def _judge_threshold(kind: Kind | None, status: str) -> State:
    """Grade a crossed threshold: lower or upper, and non-critical, critical or non-recoverable."""
    is_cold = kind is Kind.TEMPERATURE and status.startswith("l")  # A cold room is no reason to shut down.
    return State.CRITICAL if status.endswith(("cr", "nr")) and not is_cold else State.WARNING
