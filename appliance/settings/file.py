"""settings.json, and a cached, typed view of it."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tinydb import Query

from appliance.errors import ApplianceError
from appliance.settings.routes import MAX_ROUTES, Route
from appliance.settings.stations import Station
from appliance.settings.tables import TableFile, Tables
from appliance.settings.values import MEANINGS, Settings, parse_setting

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Configuration:
    settings: Settings = field(default_factory=Settings)
    stations: tuple[Station, ...] = ()
    routes: tuple[Route, ...] = ()


class SettingsFile(TableFile[Configuration]):
    cure = "correct it, or run `settings repair`"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._cached: tuple[object, Configuration] | None = None

    def settings_or_defaults(self) -> Settings:
        """For the console and the health checks, which are needed most when nothing else can be read."""
        try:
            return self.current().settings
        except (ApplianceError, OSError):
            return Settings()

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

    def add_route(self, route: Route) -> Route:
        """Returns it with its number. The same rule a second time is the same route."""
        with self.edit() as db:
            table, record = db.table("routes"), route.to_record()
            same = next((one.doc_id for one in table if one == record), None)
            if not same and len(table) >= MAX_ROUTES:
                raise ApplianceError(f"there are {MAX_ROUTES} routes; remove one first")
            return replace(route, id=same or table.insert(record))

    def remove_route(self, number: int) -> None:
        with self.edit() as db:
            if not db.table("routes").contains(doc_id=number):
                raise ApplianceError(f"there is no route {number}; `route list` shows them")
            db.table("routes").remove(doc_ids=[number])

    def interpret(self, tables: Tables) -> Configuration:
        values = {str(record.get("name")): record.get("value") for record in tables.get("settings", {}).values()}
        # After a rollback the file can hold settings of a later version. They stay in it, unused.
        for name in values.keys() - MEANINGS.keys():
            log.warning("%s: ignoring the unknown setting %s", self.path, name)
        return Configuration(
            Settings(**{name: parse_setting(name, value) for name, value in values.items() if name in MEANINGS}),
            tuple(Station.from_record(record) for record in tables.get("stations", {}).values()),
            tuple(Route.from_record(int(number), record) for number, record in tables.get("routes", {}).items()),
        )
