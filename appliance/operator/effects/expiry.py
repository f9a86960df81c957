"""Show the studies and series that retention would delete after a change to the settings, and ask before it is made."""

import sqlite3
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.settings.configuration import Configuration
from appliance.settings.file import SettingsFile
from appliance.settings.rules import query_keys

with deferred_imports():
    from appliance.archive.database import identities
    from appliance.archive.tiers import tiered_storage
    from appliance.encoding.dataset import attributes
    from appliance.lifecycle import retention

if TYPE_CHECKING:
    from appliance.archive.partitions.online import OnlineVolume

_UIDS_IN_A_NOTE = 10


@dataclass
class Forecast:
    """The studies and series that retention would delete because of a change to the settings."""

    shown: list[dict[str, object]] = field(default_factory=list)  # A row for each of them and each of its patients.
    going: list[tuple[str, "retention.Expired"]] = field(default_factory=list)  # Each with its partition.
    obstacles: list[str] = field(default_factory=list)  # Why there may be more.

    def __bool__(self) -> bool:
        return bool(self.going or self.obstacles)

    def __add__(self, other: "Forecast") -> "Forecast":
        return Forecast(self.shown + other.shown, self.going + other.going, self.obstacles + other.obstacles)

    @property
    def expired(self) -> list["retention.Expired"]:
        return [one for _, one in self.going]

    @property
    def phrase(self) -> str:
        """The words that confirm it."""
        return f"delete {retention.amount(self.expired)}"

    @property
    def consequence(self) -> str:
        count = retention.amount(self.expired, "1 study") if self.going else ""
        parts = [f"retention will delete {count} for good, from every tier"] if count else []
        return "; ".join(parts + [f"what retention will delete cannot be told, since {why}" for why in self.obstacles])

    @property
    def scope(self) -> dict[str, Any]:
        """The arguments that bind a confirmation to these files."""
        return {"objects": [(partition, one.study, one.files) for partition, one in self.going], "shown": self.shown}

    @property
    def note(self) -> str:
        uids = [one.series or one.study for one in self.expired]
        more = f" and {len(uids) - _UIDS_IN_A_NOTE} more" if len(uids) > _UIDS_IN_A_NOTE else ""
        return f"{self.consequence} ({', '.join(uids[:_UIDS_IN_A_NOTE])}{more})" if uids else self.consequence


def forecast_of(online: "OnlineVolume", expired: Sequence["retention.Expired"], **columns: object) -> Forecast:
    """Describe what has expired in one partition. Each row that is shown begins with `columns`."""
    with online.partition().reading() as db:
        shown = [
            columns
            | {"patient_name": attributes.text_of(who.attributes, "PatientName")}
            | {"patient_id": attributes.text_of(who.attributes, "PatientID")}
            | row
            for one, row in zip(expired, rows_of(expired), strict=True)
            for who in identities.of_study(db, one.study)
        ]
    return Forecast(shown, [(online.name, one) for one in expired])


def rows_of(expired: Sequence["retention.Expired"]) -> list[dict[str, object]]:
    """Return a row for each study or series. There is a column `series` only if a single series is among them."""
    has_series = any(one.series for one in expired)
    return [
        {
            "uid": one.study,
            **({"series": one.series} if has_series else {}),
            "last_day": one.last_day,
            "rule": one.rule,
            "files": len(one.files),
        }
        for one in expired
    ]


class _Proposed(SettingsFile):
    """A settings file that returns a proposed configuration, which has not been written."""

    def __init__(self, file: SettingsFile, configuration: Configuration) -> None:
        super().__init__(file.path, file.partition)
        self._configuration = configuration

    def current(self) -> Configuration:
        return self._configuration


def confirm_expiry(context: CommandContext, confirm: str, proposed: Configuration) -> str | None:
    """Ask for confirmation if `proposed` would make retention delete studies, and return a note for the result.

    A script goes ahead unasked.
    """
    present, answered = context.settings.load(), None
    # Someone at a terminal may take long to answer, so it is worked out again afterwards.
    while (going := forecast(context, present, proposed)) and going != answered:
        context.confirm_if_attended(confirm, going.phrase, going.consequence, **going.scope)
        answered = going
    if going:
        return going.note
    is_switched_on = proposed.settings.retention and not present.settings.retention
    return "retention has nothing to delete at present" if is_switched_on else None


def forecast(context: CommandContext, present: Configuration | None, proposed: Configuration) -> Forecast:
    """Work out what retention would delete in this partition under `proposed`, but not under `present`."""
    if not _deletes(proposed):
        return Forecast()
    try:
        with context.storage() as storage:
            going = _expired(context, storage, proposed)
            before = _expired(context, storage, present) if present and _deletes(present) else []
            anyway = {(one.study, one.series) for one in before}
            going = [one for one in going if not anyway & {(one.study, one.series), (one.study, "")}]
            mark = {"partition": proposed.settings.ae_title} if len(proposed.titles) > 1 else {}
            return forecast_of(storage.online, going, **mark)
    except (ApplianceError, sqlite3.Error) as error:
        return Forecast(obstacles=[str(error)])


def _deletes(configuration: Configuration) -> bool:
    """Whether retention deletes anything under this configuration. A rule that cannot be tested stops it."""
    keys = query_keys.indexed(configuration.settings.extra_query_keys) | query_keys.computed()
    is_testable = all(keyword in keys for rule in configuration.retention_rules for keyword, _ in rule.when)
    return configuration.settings.retention and bool(configuration.retention_rules) and is_testable


def _expired(
    context: CommandContext, real: "tiered_storage.TieredStorage", configuration: Configuration
) -> list["retention.Expired"]:
    settings = _Proposed(context.settings, configuration)
    storage = tiered_storage.TieredStorage(context.directory, settings, real.online, real.decoders)
    return retention.expired(storage, time.time(), context.dialog.waiting)
