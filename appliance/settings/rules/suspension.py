"""Suspend routes and prefetch rules for a station while it is removed or has no port.

The rules in force name only stations that can be called. The whole rule is kept in a table of its own, and is in force
again, under its number, as soon as the station has a port. So a script can remove a station and then its route, or
remove it and add it at another host.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings.partitions import table_of
from appliance.settings.rules.rule_numbers import READERS, Rule, kind_of
from appliance.settings.tables import Tables, append_row

TABLE = "suspended_rules"
HELD_JOBS = "held_jobs"  # The table of the jobs that wait in the same way.
_SENDING = ("routes", "prefetch_rules")


@dataclass(frozen=True)
class Suspension:
    """A rule that is suspended for some or all of its stations."""

    table: str
    rule: Rule  # With all its stations.
    stations: tuple[str, ...]  # Those that it does not send to.

    @property
    def name(self) -> str:
        return f"{kind_of(self.table)} {self.rule.id}"

    def describe(self) -> str:
        return f"{self.name} is suspended for {' and '.join(self.stations)}, until that is a station with a port"


def read(tables: Tables, partition: str) -> tuple[Suspension, ...]:
    return tuple(
        Suspension(row["table"], READERS[row["table"]](row["number"], row["rule"]), tuple(row["stations"]))
        for row in _rows(tables, partition).values()
    )


def lift(tables: Tables, partition: str) -> None:
    """Put every suspended rule back whole into its table."""
    for key, row in _rows(tables, partition).items():
        rules = tables.setdefault(name := table_of(partition, row["table"]), {})
        # It differs if the rule was changed by hand, or by an earlier version after a rollback.
        if rules.get(str(row["number"])) == _in_force(row["table"], row["rule"], row["stations"]):
            rules[str(row["number"])] = row["rule"]
            tables[name] = dict(sorted(rules.items(), key=lambda item: int(item[0])))
        del tables[table_of(partition, TABLE)][key]


def impose(tables: Tables, partition: str, but: Collection[str] = ()) -> None:
    """Suspend the rules for each station that cannot be called, except the titles in `but`, given in capitals."""
    for table, number, rule, missing in list(_dangling(tables, partition)):
        if missing := [title for title in missing if title.strip().upper() not in but]:
            row = {"table": table, "number": int(number), "rule": rule, "stations": missing}
            append_row(tables, table_of(partition, TABLE), row)
            if rest := _in_force(table, rule, missing):
                tables[table_of(partition, table)][number] = rest
            else:
                del tables[table_of(partition, table)][number]


def missing_titles(tables: Tables, partition: str) -> set[str]:
    """The titles, in capitals, that rules in force name although they cannot be called."""
    return {title.strip().upper() for *_, missing in _dangling(tables, partition) for title in missing}


def _dangling(tables: Tables, partition: str) -> Iterator[tuple[str, str, dict[str, Any], list[str]]]:
    stations = tables.get(table_of(partition, "stations"), {}).values()
    destinations = {str(row.get("ae_title")).strip().upper() for row in stations if row.get("port")}
    for table in _SENDING:
        for number, rule in tables.get(table_of(partition, table), {}).items():
            titles = map(str, rule.get("stations", ()))
            yield table, number, rule, [title for title in titles if title.strip().upper() not in destinations]


def _in_force(table: str, rule: dict[str, Any], missing: list[str]) -> dict[str, Any] | None:
    """Return the rule without its missing stations, or None for a route that has none left.

    A prefetch rule with no station still brings priors online.
    """
    rest = [title for title in rule.get("stations", ()) if str(title) not in missing]
    return rule | {"stations": rest} if rest or table != "routes" else None


def _rows(tables: Tables, partition: str) -> dict[str, Any]:
    """Return a partition's rows of suspended rules. Rows about other tables are a later version's, and are skipped."""
    rows = tables.get(table_of(partition, TABLE), {})
    ours = {key: row for key, row in rows.items() if row.get("table") in _SENDING}
    forms = {"number": int, "rule": dict, "stations": list}
    if not all(isinstance(row.get(key), form) for row in ours.values() for key, form in forms.items()):
        raise ApplianceError("a suspended rule is incomplete")
    return ours
