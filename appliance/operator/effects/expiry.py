"""Show the studies that retention would delete after a change to the settings, and ask before it is made."""

import sqlite3
import time
from dataclasses import dataclass, field
from typing import Any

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

_UIDS_IN_A_NOTE = 10


@dataclass
class Forecast:
    """The studies that retention would delete because of a change to the settings."""

    shown: list[dict[str, object]] = field(default_factory=list)  # A row for each study and each of its patients.
    studies: list[tuple[str, str, tuple[int, ...]]] = field(default_factory=list)  # Partition, UID and files.
    obstacles: list[str] = field(default_factory=list)  # Why there may be more.

    def __bool__(self) -> bool:
        return bool(self.studies or self.obstacles)

    def __add__(self, other: "Forecast") -> "Forecast":
        return Forecast(self.shown + other.shown, self.studies + other.studies, self.obstacles + other.obstacles)

    @property
    def consequence(self) -> str:
        count = "1 study" if len(self.studies) == 1 else f"{len(self.studies)} studies"
        parts = [f"retention will delete {count} for good, from every tier"] if self.studies else []
        return "; ".join(parts + [f"what retention will delete cannot be told, since {why}" for why in self.obstacles])

    @property
    def scope(self) -> dict[str, Any]:
        """The arguments that bind a confirmation to these studies."""
        return {"objects": self.studies, "shown": self.shown}

    @property
    def note(self) -> str:
        uids = [uid for _, uid, _ in self.studies]
        more = f" and {len(uids) - _UIDS_IN_A_NOTE} more" if len(uids) > _UIDS_IN_A_NOTE else ""
        return f"{self.consequence} ({', '.join(uids[:_UIDS_IN_A_NOTE])}{more})" if uids else self.consequence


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
        context.confirm_if_attended(confirm, f"delete {len(going.studies)} studies", going.consequence, **going.scope)
        answered = going
    if going:
        return going.note
    is_switched_on = proposed.settings.retention and not present.settings.retention
    return "retention has nothing to delete at present" if is_switched_on else None


def forecast(context: CommandContext, present: Configuration | None, proposed: Configuration) -> Forecast:
    """Work out which studies of this partition retention would delete under `proposed`, but not under `present`."""
    if not _deletes(proposed):
        return Forecast()
    try:
        going = _expired(context, proposed)
        anyway = {uid for _, uid, _ in _expired(context, present).studies} if present and _deletes(present) else set()
    except (ApplianceError, sqlite3.Error) as error:
        return Forecast(obstacles=[str(error)])
    studies = [study for study in going.studies if study[1] not in anyway]
    return Forecast([row for row in going.shown if row["uid"] not in anyway], studies)


def _deletes(configuration: Configuration) -> bool:
    """Whether retention deletes anything under this configuration. A rule that cannot be tested stops it."""
    keys = query_keys.indexed(configuration.settings.extra_query_keys) | query_keys.computed()
    is_testable = all(keyword in keys for rule in configuration.retention for keyword, _ in rule.when)
    return configuration.settings.retention and bool(configuration.retention) and is_testable


def _expired(context: CommandContext, configuration: Configuration) -> Forecast:
    settings, found = _Proposed(context.settings, configuration), Forecast()
    mark = {"partition": configuration.settings.ae_title} if len(configuration.titles) > 1 else {}
    with context.storage() as real:
        storage = tiered_storage.TieredStorage(context.directory, settings, real.online, real.decoders)
        expired = retention.expired(storage, time.time(), context.dialog.waiting)
        with storage.partition.reading() as db:
            for one in expired:
                found.studies.append((context.partition, one.study, one.files))
                found.shown += [
                    mark
                    | {"patient_name": attributes.text_of(who.attributes, "PatientName")}
                    | {"patient_id": attributes.text_of(who.attributes, "PatientID")}
                    | {"uid": one.study, "last_day": one.last_day, "rule": one.rule, "files": len(one.files)}
                    for who in identities.of_study(db, one.study)
                ]
    return found
