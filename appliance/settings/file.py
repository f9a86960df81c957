"""settings.json: TinyDB behind a lock and an atomic replace, and a cached, typed view of it."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tinydb import Query, TinyDB
from tinydb.storages import Storage

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.stations import Station
from appliance.settings.values import MEANINGS, Settings, parse_setting

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 16 * 1024 * 1024

Tables = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Configuration:
    settings: Settings = field(default_factory=Settings)
    stations: tuple[Station, ...] = ()


class _Snapshot(Storage):
    """Holds TinyDB's tables in memory, so that several changes reach the disk as one."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def read(self) -> Tables:
        return self.tables

    def write(self, data: Tables) -> None:
        self.tables.update(data)


class SettingsFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._cached: tuple[object, Configuration] | None = None

    def load(self) -> Configuration:
        return self._typed(self._read())

    def current(self) -> Configuration:
        """For a running service: costs one stat, and keeps the last good content if the file goes bad."""
        try:
            stat = self.path.stat()
            stamp: object = (stat.st_ino, stat.st_ctime_ns, stat.st_size)
        except OSError:
            stamp = None
        cached = self._cached
        if cached and stamp in (cached[0], None):
            return cached[1]
        try:
            configuration = self.load()
        except (ApplianceError, OSError) as error:
            if not cached:
                raise
            log.error("keeping the earlier settings: %s", error)
            configuration = cached[1]
        self._cached = (stamp, configuration)
        return configuration

    def view(self) -> TinyDB:
        """The tables as they stand. Changes to them are not saved."""
        return TinyDB(self._read(), storage=_Snapshot)

    @contextmanager
    def edit(self) -> Iterator[TinyDB]:
        """Change any tables under the lock. All the changes are saved, or none."""
        with durable.locked(self.path.parent):
            tables = self._read()
            yield TinyDB(tables, storage=_Snapshot)
            self._typed(tables)
            durable.write_file(self.path, json.dumps(tables, indent=2).encode() + b"\n")

    def set(self, name: str, value: object) -> Any:
        parsed = parse_setting(name, value)
        with self.edit() as db:
            db.table("settings").upsert({"name": name, "value": parsed}, Query().name == name)
        return parsed

    def add_station(self, station: Station) -> None:
        """Add a station, or replace the one with the same title and host."""
        with self.edit() as db:
            table = db.table("stations")
            for record in table.all():
                other = Station.from_record(record)
                if other.has_title(station.ae_title) and other.host == station.host:
                    table.remove(doc_ids=[record.doc_id])
                elif other.has_title(station.ae_title) and other.port and station.port:
                    raise ApplianceError(
                        f"{other.ae_title} is already a destination at {other.host}; "
                        f"run `station remove {other.ae_title} {other.host}` first, or leave out the port"
                    )
            table.insert(station.to_record())

    def remove_station(self, title: str, host: str | None) -> Station:
        with self.edit() as db:
            table = db.table("stations")
            stations = {record.doc_id: Station.from_record(record) for record in table}
            found = [key for key, one in stations.items() if one.has_title(title) and host in (None, one.host)]
            if not found:
                where = f" at {host}" if host else ""
                raise ApplianceError(f"there is no station {title}{where}; `station list` shows them")
            if len(found) > 1:
                hosts = ", ".join(stations[key].host for key in found)
                raise ApplianceError(f"{title} stands for several hosts; add the one to remove: {hosts}")
            table.remove(doc_ids=found)
        return stations[found[0]]

    def _read(self) -> Tables:
        try:
            with self.path.open("rb") as file:
                content = file.read(MAX_FILE_BYTES + 1)
        except FileNotFoundError:
            return {}
        if len(content) > MAX_FILE_BYTES:
            raise self._damaged(f"it is larger than {MAX_FILE_BYTES} bytes")
        try:
            tables = json.loads(content)  # Detects UTF-16 and a byte-order mark.
        except (ValueError, RecursionError) as error:
            raise self._damaged(str(error)) from None
        if not isinstance(tables, dict) or not all(map(_is_table, tables.values())):
            raise self._damaged("it does not hold tables of numbered records")
        return tables

    def _typed(self, tables: Tables) -> Configuration:
        values = {str(record.get("name")): record.get("value") for record in tables.get("settings", {}).values()}
        # After a rollback the file can hold settings of a later version. They stay in it, unused.
        for name in values.keys() - MEANINGS.keys():
            log.warning("%s: ignoring the unknown setting %s", self.path, name)
        try:
            return Configuration(
                Settings(**{name: parse_setting(name, value) for name, value in values.items() if name in MEANINGS}),
                tuple(Station.from_record(record) for record in tables.get("stations", {}).values()),
            )
        except ApplianceError as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, cause: str) -> ApplianceError:
        return ApplianceError(f"{self.path} cannot be used: {cause}; correct it, or move it away to start afresh")


def _is_table(table: object) -> bool:
    return isinstance(table, dict) and all(key.isdecimal() and isinstance(row, dict) for key, row in table.items())
