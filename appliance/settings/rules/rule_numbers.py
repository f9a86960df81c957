"""Number the rules without reuse, so that a number in an old form or script never comes to name another rule.

The used numbers are stored in the settings, and so in every backup, and in a file of their own, which outlasts the loss
of the settings. Each number has a digest of its rule, by which a restored rule gets its own number back.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.partitions import table_of
from appliance.settings.rules.compression import CompressionRule
from appliance.settings.rules.prefetch import PrefetchRule
from appliance.settings.rules.retention import RetentionRule, SeriesRule
from appliance.settings.rules.routes import Route
from appliance.settings.tables import Tables, check_tables, numbered, parse_json

Rule = Route | PrefetchRule | RetentionRule | CompressionRule

# By table.
READERS: Mapping[str, Callable[[int, Mapping[str, Any]], Rule]] = {
    "routes": Route.from_record,
    "prefetch_rules": PrefetchRule.from_record,
    "retention_rules": RetentionRule.from_record,
    "series_retention_rules": SeriesRule.from_record,
    "compression_rules": CompressionRule.from_record,
}

_TABLE = "rule_numbers"
_DIGESTS_KEPT = 1000  # For each table. A rule that is older than these gets a new number when it is restored.


def kind_of(table: str) -> str:
    """Return the name for one rule of this table, such as `route` or `prefetch rule`."""
    return table.rpartition("/")[2].replace("_", " ").removesuffix("s")


def digest(table: str, record: Mapping[str, Any]) -> str:
    """Hash a rule's content, ignoring the order of its stations, conditions and values."""
    plain = {**record, **READERS[table.rpartition("/")[2]](0, record).to_record()}
    plain["stations"] = sorted(str(title).upper() for title in plain.get("stations", ()))
    plain["when"] = {keyword: sorted(pattern.split("\\")) for keyword, pattern in plain["when"].items()}
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def rule_tables(partitions: Iterable[str]) -> list[str]:
    return [table_of(partition, table) for partition in partitions for table in READERS]


class RuleNumbers:
    """The numbers that each table's rules have used. Use it only under the lock of the settings file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._used: dict[str, dict[int, str]] = {}
        with suppress(FileNotFoundError, ApplianceError):  # The settings have them too.
            self.learn(check_tables(parse_json(path.read_bytes())), ())
        self._saved = self._rows()

    def learn(self, tables: Tables, partitions: Iterable[str]) -> None:
        """Count as used the numbers that these tables record, and those of the partitions' rules in them."""
        for row in tables.get(_TABLE, {}).values():
            with suppress(KeyError, AttributeError, ValueError):
                recorded = {int(number): str(text) for number, text in row["digests"].items()}
                self._used[str(row["table"])] = recorded | self._used.get(str(row["table"]), {})
        for table in rule_tables(partitions):
            for number, record in tables.get(table, {}).items():
                self._used.setdefault(table, {})[int(number)] = digest(table, record)

    def next(self, table: str) -> int:
        return max(self._used.get(table, ()), default=0) + 1

    def carry(self, source: str, target: str) -> None:
        """Make new rules of the partition `target` get numbers above all that the partition `source` has used."""
        for old, new in zip(rule_tables([source]), rule_tables([target]), strict=True):
            if self.next(old) > self.next(new):
                self._used.setdefault(new, {})[self.next(old) - 1] = ""

    def renumber(self, backup: Tables, partition: str) -> list[str]:
        """Renumber each rule of a backup whose number has named another rule here. Returns a note for each."""
        notes, unused = [], {table: self.next(table) for table in rule_tables([partition])}
        known = {table: dict(self._used.get(table, {})) for table in unused}
        self.learn({_TABLE: {n: row for n, row in backup.get(_TABLE, {}).items() if row.get("table") in unused}}, ())
        for table in unused.keys() & backup.keys():
            rows, fresh = {}, max([self.next(table), *(int(number) + 1 for number in backup[table])])
            for text, record in backup[table].items():
                own = digest(table, record)
                earlier = [one for one, its in known[table].items() if its == own and str(one) not in rows]
                if (number := int(text)) < unused[table] and number not in earlier:
                    number, fresh = (max(earlier), fresh) if earlier else (fresh, fresh + 1)
                    notes.append(f"{kind_of(table)} {text} of the backup has the number {number} here")
                rows[str(number)] = record
            backup[table] = rows
        return sorted(notes)

    def save(self, tables: Tables) -> None:
        """Write the file, and put the numbers into the tables that are about to be written."""
        if rows := self._rows():
            tables[_TABLE] = rows
        if rows != self._saved:
            durable.write_file(self._path, json.dumps({_TABLE: rows}, indent=2).encode() + b"\n")

    def _rows(self) -> dict[str, Any]:
        return numbered(
            {"table": table, "digests": {str(number): used[number] for number in sorted(used)[-_DIGESTS_KEPT:]}}
            for table, used in sorted(self._used.items())
        )
