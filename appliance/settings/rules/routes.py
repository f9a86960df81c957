"""The routing rules, by which arriving instances are forwarded to other stations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import time
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.rules import conditions
from appliance.settings.rules.conditions import Conditions

CALLING, CALLED = "CallingAETitle", "CalledAETitle"
MAX_ROUTES = 256

_DAY_S = 86_400


@dataclass(frozen=True)
class Route:
    id: int
    stations: tuple[str, ...]
    when: Conditions = ()
    hours: str = ""  # Outside these, what matches waits.

    @classmethod
    def from_record(cls, number: int, record: Mapping[str, Any]) -> "Route":
        stations = record.get("stations")
        try:
            if not stations or not isinstance(stations, list | tuple):
                raise ValueError("it needs a list of stations")
            return cls(
                number,
                tuple(parsing.ae_title(str(title)) for title in stations),
                conditions.from_record(record.get("when", {})),
                parsing.optional(hours)(str(record.get("hours", ""))),
            )
        except ValueError as error:
            raise ApplianceError(f"route {number}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        return {"stations": list(self.stations), "when": dict(self.when), "hours": self.hours}


def hours(text: str) -> str:
    clock = r"([01]?[0-9]|2[0-4])(?::?([0-5][0-9]))?"
    match = re.fullmatch(f"{clock} ?[-\N{EN DASH}] ?{clock}", text.strip())
    start, end = (f"{int(match[at]) % 24:02}:{match[at + 1] or '00'}" for at in (1, 3)) if match else ("", "")
    if start == end:
        raise ValueError("expected two different times of day, such as 22:00-06:00")
    return f"{start}-{end}"


def seconds_until_open(window: str, now: time) -> int:
    if not window:
        return 0
    start, end, at = (
        3600 * one.hour + 60 * one.minute + one.second for one in (*map(time.fromisoformat, window.split("-")), now)
    )
    return 0 if (at - start) % _DAY_S < (end - start) % _DAY_S else (start - at) % _DAY_S
