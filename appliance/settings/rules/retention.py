"""The rules that say how long studies, and single series, are kept."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from appliance.errors import ApplianceError
from appliance.settings.rules import conditions
from appliance.settings.rules.conditions import Conditions

MAX_RULES = 64
MAX_PINS = 20_000

_DAYS = {"d": 1, "m": 31, "y": 365.25}  # Never less than the calendar's.


@dataclass(frozen=True)
class RetentionRule:
    """How long the studies that match its conditions are kept."""

    kind: ClassVar[str] = "retention rule"

    id: int
    keep: str
    when: Conditions = ()  # On query keys.

    @classmethod
    def from_record(cls, number: int, record: Mapping[str, Any]) -> Self:
        try:
            return cls(number, period(str(record.get("keep"))), conditions.from_record(record.get("when", {})))
        except ValueError as error:
            raise ApplianceError(f"{cls.kind} {number}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        return {"keep": self.keep, "when": dict(self.when)}

    @property
    def name(self) -> str:
        return f"{self.kind} {self.id}"

    @property
    def keep_s(self) -> float:
        if self.keep == "forever":
            return float("inf")
        return 86_400 * -(-int(self.keep[:-1]) * _DAYS[self.keep[-1]] // 1)


@dataclass(frozen=True)
class SeriesRule(RetentionRule):
    """How long the series that match its conditions are kept, apart from the rest of their studies.

    These rules have a table of their own in the settings, so that a version that lacks them takes none for a study's.
    """

    kind: ClassVar[str] = "series retention rule"


def period(text: str) -> str:
    word = text.strip().lower()
    if match := re.fullmatch(r"([1-9][0-9]{0,4}) ?(d|days?|m|months?|y|years?)", word):
        return match[1] + match[2][0]
    if word != "forever":
        raise ValueError("expected days, months or years, such as 90d, 18m or 10y, or forever")
    return word
