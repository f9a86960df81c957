"""The rules by which a patient's earlier studies are fetched before they are needed."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.rules import conditions
from appliance.settings.rules.conditions import Conditions

MAX_RULES = 64
WORKLIST, ARRIVAL = OCCASIONS = ("worklist", "arrival")

count = parsing.whole_number(0, 1200)


@dataclass(frozen=True)
class PrefetchRule:
    id: int
    on: tuple[str, ...] = OCCASIONS
    when: Conditions = ()  # Of the worklist entry or the arriving study.
    newest: int = 0  # With neither this nor the next, all.
    oldest: int = 0
    months: int = 0
    same_modality: bool = False
    stations: tuple[str, ...] = ()

    @classmethod
    def from_record(cls, number: int, record: Mapping[str, Any]) -> "PrefetchRule":
        try:
            on, stations = record.get("on", OCCASIONS), record.get("stations", ())
            if not isinstance(on, list | tuple) or not isinstance(stations, list | tuple):
                raise ValueError("its occasions and its stations must be lists")
            return cls(
                number,
                tuple(parsing.one_of(*OCCASIONS)(str(one)) for one in on),
                conditions.from_record(record.get("when", {})),
                count(str(record.get("newest", 0))),
                count(str(record.get("oldest", 0))),
                count(str(record.get("months", 0))),
                parsing.switch(str(record.get("same_modality", False))),
                tuple(parsing.ae_title(str(title)) for title in stations),
            )
        except ValueError as error:
            raise ApplianceError(f"prefetch rule {number}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        plain = {"on": list(self.on), "when": dict(self.when), "stations": list(self.stations)}
        return {key: value for key, value in (asdict(self) | plain).items() if key != "id"}
