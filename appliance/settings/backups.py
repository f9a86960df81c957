"""Prepare a backup's settings for a restore: fix their faults, and merge in the local tables that a restore keeps."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from appliance.errors import ApplianceError
from appliance.settings import file_migrations, limits, ports
from appliance.settings.partitions import table_of
from appliance.settings.ports import GivenPorts
from appliance.settings.rules import conditions, rule_conditions, suspension
from appliance.settings.rules.rule_conditions import Subject
from appliance.settings.rules.rule_numbers import READERS, kind_of
from appliance.settings.tables import Tables, numbered
from appliance.settings.values import Settings

# A restore takes these tables from the backup alone.
_RESTORED = ("settings", "stations", *READERS, suspension.TABLE, file_migrations.TABLE)
# Not the retention and compression rules: one that has never matched would begin to delete or to alter images.
_CONDITIONS = (
    ("stations", "restrict", Subject.STUDY),
    ("routes", "when", Subject.ARRIVAL),
    ("prefetch_rules", "when", Subject.INSTANCE),
)


def corrected_settings(settings: Settings) -> dict[str, tuple[int, str]]:
    """Return, for each conflicting setting, the value that the service would have used and a note that says so."""
    found = {
        name: (value, f"{name} is {value}, since {getattr(settings, name)} is beyond the setting that bounds it")
        for name, value in limits.in_effect(settings).items()
    }
    while clashes := ports.clashes(settings, GivenPorts()):
        name, text = next(iter(clashes.items()))
        found[name] = (0, f"{text}, and is 0")
        settings = replace(settings, **{name: 0})  # type: ignore[arg-type]
    return found


def correct_conditions(tables: Tables, partition: str) -> list[str]:
    """Fix, in place, the mistyped conditions of routes, prefetch rules and stations. Returns a note for each."""
    notes = []
    for table, key, subject in _CONDITIONS:
        for number, row in tables.get(table_of(partition, table), {}).items():
            written = conditions.from_record(row.get(key) or {})
            with suppress(ApplianceError):  # The validator names it.
                if (meant := rule_conditions.read(written, subject)) != written:
                    row[key] = dict(meant)
                    changed = ", ".join(keyword for keyword, pattern in meant if (keyword, pattern) not in written)
                    name = f"{kind_of(table)} {row.get('ae_title', number)}"
                    notes.append(f"{name} of the backup failed to match on {changed}, which is put right")
    return notes


def joined(backup: Tables, own: Tables, only_here: Collection[str]) -> Tables:
    """Merge a backup's tables with the local ones that a restore keeps, which include those of a later version.

    `only_here` names the partitions that the backup lacks.
    """
    tables = {name: rows for name, rows in own.items() if name.rpartition("/")[2] not in _RESTORED}
    tables |= {name: rows for name, rows in backup.items() if name.rpartition("/")[2] != suspension.HELD_JOBS}
    tables |= {name: rows for name, rows in own.items() if "/" in name and name.partition("/")[0] in only_here}

    def join(table: str, *keys: str) -> None:
        """Keep the local rows, and append those of the backup that share none of these keys' values with them."""
        rows = list(own.get(table, {}).values())
        taken = {(key, str(row.get(key)).upper()) for row in rows for key in keys}
        more = backup.get(table, {}).values()
        rows += [row for row in more if not any((key, str(row.get(key)).upper()) in taken for key in keys)]
        tables[table] = numbered(rows)

    join("volumes", "id", "name")
    join("partitions", "name")
    for table in [name for name in tables if name.rpartition("/")[2] == "pins"]:
        join(table, "study")
    return tables
