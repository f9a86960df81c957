"""Say how a station or a worklist entry has changed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from appliance.deferred import deferred_imports
from appliance.settings.stations import Right, Station

with deferred_imports():
    from appliance.archive.workflow import entries

if TYPE_CHECKING:
    from appliance.encoding.dataset.attributes import Attributes


@dataclass(frozen=True)
class Change:
    what: str
    before: str
    after: str
    words: str = ""  # For a sentence, where the two values would not say it plainly.

    def row(self) -> dict[str, str]:
        return {"what": self.what, "before": self.before, "after": self.after}

    def __str__(self) -> str:
        return self.words or f"{self.what} changed from {self.before} to {self.after}"


def of_station(before: Station, after: Station) -> list[Change]:
    old, new = ({key: _text(value) for key, value in _fields(one).items()} for one in (before, after))
    words = {"rights": _of_rights(before, after), "tls": "TLS turned on" if after.tls else "TLS dropped"}
    if not after.restrict:
        words["restrict"] = "restriction dropped, so it sees every study"
    return [Change(key, old[key], new[key], words.get(key, "")) for key in old if old[key] != new[key]]


def of_entry(before: "Attributes", after: "Attributes") -> list[Change]:
    old, new = (entry | entries.step_of(entry) for entry in (before, after))
    keywords = [key for key in old | new if key != entries.STEPS and (old.get(key) or None) != (new.get(key) or None)]
    return [Change(key, _text(old.get(key)), _text(new.get(key))) for key in keywords]


def summary(changes: Iterable[Change]) -> str:
    return "; ".join(map(str, changes))


def noted(result: dict[str, object], *notes: str) -> dict[str, object]:
    """The result, with the key `note` if there is something to say."""
    return result | {"note": "; ".join(notes)} if notes else result


def brief(result: dict[str, Any]) -> object:
    """Drop the details of the changes from a result shown to a person, since its note describes them."""
    return {key: value for key, value in result.items() if key not in ("replaced", "changes")}


def _fields(station: Station) -> dict[str, object]:
    return station.to_record() | {"rights": [right for right in Right if right in station.granted]}


def _of_rights(before: Station, after: Station) -> str:
    gained = ", ".join(right for right in Right if right in after.granted - before.granted)
    lost = ", ".join(right for right in Right if right in before.granted - after.granted)
    return "rights " + " and ".join(filter(None, [gained and f"widened by {gained}", lost and f"narrowed by {lost}"]))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, Mapping):
        value = [f"{key}={_text(item)}" for key, item in sorted(value.items())]
    if isinstance(value, list | tuple):
        value = ", ".join(map(_text, value))
    return str(value or "none")
