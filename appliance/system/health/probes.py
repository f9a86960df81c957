"""The health checks' data sources. Slow ones are read once for several checks, and not in every round."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system.health import hwmon, ipmi, smart
from appliance.system.health.check import BMC, Limits, Reading, State
from appliance.system.health.sensor import Kind, Sensor
from appliance.system.network.trial import Network

T = TypeVar("T")

SMART_EVERY_S = 60
BMC_EVERY_S = 20


class Appliance(Protocol):
    """What only the appliance's privileged process knows."""

    network: Network

    def disk_problem(self) -> str: ...
    def failed_update(self) -> str | None: ...


@dataclass
class Probes:
    """The data sources that every health check is given, with a cache for the slow ones."""

    directory: DataDirectory
    settings: SettingsFile
    service: Callable[[], dict[str, Any]]  # The state that `serve` reports. Raises ApplianceError if it is down.
    appliance: Appliance | None = None
    web: Callable[[], dict[str, Any]] = lambda: {"port": 0, "fault": None}  # The web server's state.
    root: Path = Path("/")  # Of /sys and /dev.
    grades: dict[str, State] = field(default_factory=dict)  # The last state of each measured part.
    ever_up: set[str] = field(default_factory=set)  # Links.
    _cache: dict[str, tuple[float, Any]] = field(default_factory=dict)
    acknowledged_at: Callable[[str], float] = lambda name: 0  # When an alarm last was, in seconds since the epoch.
    refused_recipients: Callable[[], Mapping[str, str]] = dict  # Of alarm mail, each with the relay's answer.

    def grade(self, key: str, value: float, limits: Limits) -> State:
        self.grades[key] = limits.grade(value, self.grades.get(key, State.OK))
        return self.grades[key]

    def cached(self, name: str, for_s: float, read: Callable[[], T]) -> T:
        """Return the result of `read`, cached for `for_s` seconds. An ApplianceError is cached and raised too."""
        good_until, outcome = self._cache.get(name, (-math.inf, None))
        if time.monotonic() > good_until:
            try:
                outcome = read()
            except ApplianceError as error:
                outcome = error
            self._cache[name] = (time.monotonic() + for_s, outcome)
        if isinstance(outcome, ApplianceError):
            raise ApplianceError(str(outcome))
        return cast(T, outcome)

    def forget(self) -> None:
        self._cache.clear()

    def disks(self) -> list[smart.Disk]:
        return self.cached("smart", SMART_EVERY_S, lambda: smart.read(self.root))

    def sensors(self, kind: Kind) -> list[Reading]:
        """Read all sensors of one kind, from the kernel's drivers and from the BMC."""
        readings = [self._judge(sensor) for sensor in hwmon.read(self.root) if sensor.kind is kind]
        try:
            from_bmc = self.cached("bmc", BMC_EVERY_S, lambda: ipmi.read(self.root))
        except ApplianceError as error:
            return [*readings, Reading(State.UNKNOWN, str(error), BMC)]
        return readings + [self._judge(sensor) for sensor in from_bmc if sensor.kind is kind]

    def _judge(self, sensor: Sensor) -> Reading:
        """Grade a sensor by the hardware's own verdict or by the limits that it publishes, whichever is worse."""
        states = [sensor.verdict]
        for side, (value, limits) in enumerate(sensor.bounds):
            states.append(self.grade(f"{sensor.kind} {sensor.name} {side}", value, limits))
        return Reading(max(states, key=lambda state: state.rank), sensor.text, sensor.name)
