"""The common form of a sensor's reading, whether it came from hwmon or from the BMC."""

from dataclasses import dataclass
from enum import StrEnum

from appliance.system.health.check import Limits, State


class Kind(StrEnum):
    TEMPERATURE = "temperature"
    FAN = "fan"
    VOLTAGE = "voltage"
    POWER_SUPPLY = "power supply"
    OTHER = "other"


@dataclass(frozen=True)
class Sensor:
    kind: Kind
    name: str
    text: str
    verdict: State
    bounds: tuple[tuple[float, Limits], ...] = ()  # For a lower limit, both the value and the limits are negated.
