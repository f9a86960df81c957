"""Put right the faults that a backup from an earlier version, or one that was edited, can have."""

from contextlib import suppress
from dataclasses import replace

from appliance.errors import ApplianceError
from appliance.settings import conditions, limits, ports, rule_conditions
from appliance.settings.partitions import table_of
from appliance.settings.ports import GivenPorts
from appliance.settings.rule_conditions import Subject
from appliance.settings.rule_numbers import kind_of
from appliance.settings.tables import Tables
from appliance.settings.values import Settings

# Not the retention and compression rules: one that has never matched would begin to delete or to alter images.
_CONDITIONS = (
    ("stations", "restrict", Subject.STUDY),
    ("routes", "when", Subject.ARRIVAL),
    ("prefetch_rules", "when", Subject.INSTANCE),
)


def corrected_settings(settings: Settings) -> dict[str, tuple[int, str]]:
    """By setting, the value that the service would have worked by, and a note that says so."""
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
    """Write the conditions of routes, prefetch rules and stations as they were meant. Returns a note for each."""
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
