"""Merge the settings in a volume's backup with the local ones, without putting older settings over newer."""

import copy
import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.partitions import DEFAULT, table_of
from appliance.settings.rules import rule_numbers, suspension
from appliance.settings.tables import Tables, append_row

_RETENTION = ("retention_rules", "series_retention_rules")
_KINDS = ("settings", "stations", "routes", "prefetch_rules", "compression_rules", *_RETENTION)


class Origins:
    """A record of the archives that the local settings descend from.

    They are this archive on earlier data disks, and those that it was restored from. An archive is known by the mark at
    the end of its backups' names.
    """

    def __init__(self, directory: DataDirectory) -> None:
        self._path = directory.path / "settings-origins.json"
        self._known: dict[str, Any] = {}
        with suppress(OSError, ValueError, TypeError):
            self._known = dict(json.loads(self._path.read_bytes()))

    def add(self, backup: str, taken: Tables | None = None) -> None:
        """Record a backup's archive as an origin. `taken` are the settings after a restore that kept no local ones."""
        known = self._known | {_mark(backup): [backup, _digest(taken)] if taken is not None else None}
        if known != self._known:
            durable.write_file(self._path, json.dumps(known).encode())
            self._known = known

    def has(self, backup: str) -> bool:
        return _mark(backup) in self._known

    def is_superseded_by(self, backup: str, here: Tables) -> bool:
        """Whether the settings are still just as an earlier backup of the same archive left them."""
        earlier, digest = self._known.get(_mark(backup)) or (backup, "")
        return bool(earlier < backup and digest == _digest(here))


def is_set_up(tables: Tables) -> bool:
    """Whether anything but volumes and pins was ever set."""
    return any(name.rpartition("/")[2] in _KINDS for name in tables)


def merged(here: Tables, backup: Tables) -> Tables:
    """Merge the local settings, stations and rules into a backup's tables. Where both have one, the local wins."""
    here, result = _whole(here), _whole(backup)
    for partition in _partitions(here) & _partitions(result):
        names = {kind: table_of(partition, kind) for kind in _KINDS}
        # One side's switch with the other's rules would delete what neither meant to.
        has_rules = any(here.get(names[kind]) for kind in _RETENTION)
        if has_rules or "retention" in _by_key("settings", here.get(names["settings"], {})):
            for kind in _RETENTION:
                result.pop(names[kind], None)
            settings = result.get(names["settings"], {})
            result[names["settings"]] = {at: row for at, row in settings.items() if row.get("name") != "retention"}
        for kind, name in names.items():
            if own := here.get(name):
                theirs, result[name], taken = result.get(name, {}), dict(own), _by_key(kind, own)
                for row in theirs.values():
                    if _key(kind, row) not in taken:
                        append_row(result, name, row)
    return result


def differences(before: Tables, after: Tables) -> list[dict[str, object]]:
    """List each setting, station and rule that differs, with both values. Pins and volumes are left out."""
    old, new = dict(_entries(before)), dict(_entries(after))
    return [
        {"what": key[0], "before": old.get(key, "(not set)"), "after": new.get(key, "(not set)")}
        for key in old | new
        if old.get(key) != new.get(key)
    ]


def _entries(tables: Tables) -> Iterator[tuple[tuple[str, str], object]]:
    for name, rows in _whole(tables).items():
        partition, _, kind = name.rpartition("/")
        for key, same in _by_key(kind, rows).items() if kind in _KINDS else ():
            what = {"settings": key, "stations": f"station {key}"}.get(kind) or rule_numbers.kind_of(kind)
            text = same[0].get("value") if kind == "settings" else "; ".join(sorted(map(_text, same)))
            yield (f"{partition}: {what}" if partition else what, key), text


def _text(row: dict[str, Any]) -> str:
    return ", ".join(f"{key} {json.dumps(value, ensure_ascii=False)}" for key, value in sorted(row.items()) if value)


def _by_key(kind: str, rows: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    found: dict[str, list[dict[str, Any]]] = {}
    for row in rows.values():
        found.setdefault(_key(kind, row), []).append(row)
    return found


def _key(kind: str, row: dict[str, Any]) -> str:
    if kind == "settings":
        return str(row.get("name"))
    return str(row.get("ae_title")).upper() if kind == "stations" else rule_numbers.digest(kind, row)


def _whole(tables: Tables) -> Tables:
    """Return a copy of the tables in which no rule is suspended."""
    tables = copy.deepcopy(tables)
    for partition in _partitions(tables):
        suspension.lift(tables, partition)
    return tables


def _partitions(tables: Tables) -> set[str]:
    return {DEFAULT, *(str(row.get("name")) for row in tables.get("partitions", {}).values())}


def _digest(tables: Tables) -> str:
    return hashlib.sha256(json.dumps(sorted(_entries(tables), key=str)).encode()).hexdigest()


def _mark(backup: str) -> str:
    return backup.rpartition("-")[2]
