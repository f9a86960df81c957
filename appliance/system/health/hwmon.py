"""Read temperatures, fan speeds and voltages from the kernel (Documentation/hwmon/sysfs-interface).

psutil reads neither voltages nor most limits.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from appliance.system.health.check import Limits, State
from appliance.system.health.sensor import Kind, Sensor

_TEMPERATURE_MARGIN_C = 3
_MARGIN_SHARE = 0.02
# Chips whose limits nobody has set report 0, -128 or the like. Acting on one would shut down a healthy machine.
_PLAUSIBLE_LIMIT_C = (40, 150)
_PLAUSIBLE_READING_C = (-20, 126)  # An input with nothing wired to it reads 127 or -128.


def read(root: Path) -> Iterator[Sensor]:
    for chip in sorted((root / "sys/class/hwmon").glob("hwmon*")):
        name = _text(chip / "name")
        for file in sorted(chip.glob("*_input")):
            match = re.fullmatch(r"((temp|fan|in)[0-9]+)_input", file.name)
            if match and (value := _number(file)) is not None:
                stem = chip / match[1]
                device = (chip / "device").resolve().name if (chip / "device").exists() else name
                label = f"{device} {_text(Path(f'{stem}_label')) or match[1]}"
                yield {"temp": _temperature, "fan": _fan, "in": _voltage}[match[2]](stem, label, value)


def _temperature(stem: Path, name: str, value: float) -> Sensor:
    degrees = value / 1000
    found = ((_attribute(stem, limit) or 0) / 1000 for limit in ("max", "crit"))
    warning, critical = (one if _PLAUSIBLE_LIMIT_C[0] <= one <= _PLAUSIBLE_LIMIT_C[1] else math.inf for one in found)
    if _attribute(stem, "fault") or not _PLAUSIBLE_READING_C[0] <= degrees <= _PLAUSIBLE_READING_C[1]:
        return Sensor(Kind.TEMPERATURE, name, "no reading", State.UNKNOWN)
    if warning == critical == math.inf:
        return Sensor(Kind.TEMPERATURE, name, f"{degrees:.0f} C, with no limit", State.UNKNOWN)
    limits = Limits(warning, critical, _TEMPERATURE_MARGIN_C)
    return Sensor(Kind.TEMPERATURE, name, f"{degrees:.0f} C", State.OK, ((degrees, limits),))


def _fan(stem: Path, name: str, rpm: float) -> Sensor:
    text = f"{rpm:.0f} RPM"
    if _attribute(stem, "fault"):
        return Sensor(Kind.FAN, name, f"{text}, failed", State.CRITICAL)
    if least := _attribute(stem, "min"):
        return Sensor(Kind.FAN, name, text, State.OK, ((-rpm, Limits(-least, -least / 2, least * _MARGIN_SHARE)),))
    return Sensor(Kind.FAN, name, text, State.OK if rpm else State.UNKNOWN)  # A header with no fan reads 0.


def _voltage(stem: Path, name: str, millivolts: float) -> Sensor:
    low, lowest, high, highest = (_attribute(stem, limit) for limit in ("min", "lcrit", "max", "crit"))
    text, margin = f"{millivolts / 1000:.2f} V", abs(millivolts) * _MARGIN_SHARE / 2
    if not (high or highest) or (low and high and low >= high):
        return Sensor(Kind.VOLTAGE, name, f"{text}, with no limit", State.UNKNOWN)
    above = Limits(high or math.inf, highest or math.inf, margin)
    below = Limits(-low if low else math.inf, -lowest if lowest else math.inf, margin)
    return Sensor(Kind.VOLTAGE, name, text, State.OK, ((millivolts, above), (-millivolts, below)))


def _attribute(stem: Path, name: str) -> float | None:
    return _number(Path(f"{stem}_{name}"))


def _number(file: Path) -> float | None:
    with suppress(ValueError):
        return float(_text(file))
    return None


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""
