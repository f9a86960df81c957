"""The rules that say how long studies are kept."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings.rules import conditions
from appliance.settings.rules.conditions import Conditions

MAX_RULES = 64
MAX_PINS = 20_000

_DAYS = {"d": 1, "m": 31, "y": 365.25}  # Never less than the calendar's.


@dataclass(frozen=True)
class RetentionRule:
    id: int
    keep: str
    when: Conditions = ()  # On query keys.

    @classmethod
    def from_record(cls, number: int, record: Mapping[str, Any]) -> "RetentionRule":
        try:
            return cls(number, period(str(record.get("keep"))), conditions.from_record(record.get("when", {})))
        except ValueError as error:
            raise ApplianceError(f"retention rule {number}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        return {"keep": self.keep, "when": dict(self.when)}

    @property
    def keep_s(self) -> float:
        if self.keep == "forever":
            return float("inf")
        return 86_400 * -(-int(self.keep[:-1]) * _DAYS[self.keep[-1]] // 1)


def period(text: str) -> str:
    word = text.strip().lower()
    if match := re.fullmatch(r"([1-9][0-9]{0,4}) ?(d|days?|m|months?|y|years?)", word):
        return match[1] + match[2][0]
    if word != "forever":
        raise ValueError("expected days, months or years, such as 90d, 18m or 10y, or forever")
    return word
