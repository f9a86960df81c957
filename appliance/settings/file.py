"""settings.json, and a cached, typed view of it."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tinydb import Query

from appliance.errors import ApplianceError
from appliance.settings.retention import MAX_PINS, MAX_RULES, RetentionRule
from appliance.settings.routes import MAX_ROUTES, Route
from appliance.settings.stations import Station
from appliance.settings.tables import DamagedError, TableFile, Tables
from appliance.settings.values import MEANINGS, Settings, parse_setting
from appliance.settings.volumes import MAX_VOLUMES, VolumeEntry

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Configuration:
    settings: Settings = field(default_factory=Settings)
    stations: tuple[Station, ...] = ()
    routes: tuple[Route, ...] = ()
    volumes: tuple[VolumeEntry, ...] = ()
    retention: tuple[RetentionRule, ...] = ()
    pins: frozenset[str] = frozenset()  # Studies. Here, and not in the index, since that can be lost.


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
        return replace(route, id=self._add_numbered("routes", route.to_record(), MAX_ROUTES))

    def remove_route(self, number: int) -> None:
        self._remove_numbered("routes", number, f"there is no route {number}; `route list` shows them")

    def add_retention_rule(self, rule: RetentionRule) -> RetentionRule:
        return replace(rule, id=self._add_numbered("retention_rules", rule.to_record(), MAX_RULES))

    def remove_retention_rule(self, number: int) -> None:
        self._remove_numbered("retention_rules", number, f"there is no rule {number}; `retention list` shows them")

    def pin(self, study: str) -> None:
        self._add_numbered("pins", {"study": study}, MAX_PINS)

    def unpin(self, study: str) -> None:
        with self.edit() as db:
            if not db.table("pins").remove(Query().study == study):
                raise ApplianceError(f"study {study} is not pinned; `study pins` shows those that are")

    def put_volume(self, entry: VolumeEntry) -> None:
        """Add a volume, or change the one with the same id."""
        with self.edit() as db:
            db.table("volumes").upsert(entry.to_record(), Query().id == entry.id)

    def remove_volume(self, entry: VolumeEntry) -> None:
        with self.edit() as db:
            db.table("volumes").remove(Query().id == entry.id)

    def restore(self, tables: Tables) -> None:
        """Go back to a backup. The volumes and pins that are here stay, since stored images depend on them."""
        there, here = self.interpret(tables), Configuration()
        with suppress(DamagedError):
            here = self.load()
        more = [a for a in there.volumes if not any(a.id == b.id or a.has_name(b.name) for b in here.volumes)]
        kept = {
            "volumes": [one.to_record() for one in (*here.volumes, *more)],
            "pins": [{"study": study} for study in sorted(here.pins | there.pins)],
        }
        self.replace(
            tables | {name: {str(at): row for at, row in enumerate(rows, 1)} for name, rows in kept.items() if rows}
        )

    def _add_numbered(self, name: str, record: dict[str, Any], most: int) -> int:
        """The same record a second time has the same number."""
        with self.edit() as db:
            table = db.table(name)
            same = next((one.doc_id for one in table if one == record), None)
            if not same and len(table) >= most:
                raise ApplianceError(f"there are {most} {name.replace('_', ' ')}; remove one first")
            return same or table.insert(record)

    def _remove_numbered(self, name: str, number: int, otherwise: str) -> None:
        with self.edit() as db:
            if not db.table(name).contains(doc_id=number):
                raise ApplianceError(otherwise)
            db.table(name).remove(doc_ids=[number])

    def interpret(self, tables: Tables) -> Configuration:
        values = {str(record.get("name")): record.get("value") for record in tables.get("settings", {}).values()}
        # After a rollback the file can hold settings of a later version. They stay in it, unused.
        for name in values.keys() - MEANINGS.keys():
            log.warning("%s: ignoring the unknown setting %s", self.path, name)
        return Configuration(
            Settings(**{name: parse_setting(name, value) for name, value in values.items() if name in MEANINGS}),
            tuple(Station.from_record(record) for record in tables.get("stations", {}).values()),
            tuple(Route.from_record(int(number), record) for number, record in tables.get("routes", {}).items()),
            _volumes(tables),
            tuple(RetentionRule.from_record(int(n), record) for n, record in tables.get("retention_rules", {}).items()),
            frozenset(str(record.get("study")) for record in tables.get("pins", {}).values()),
        )


def _volumes(tables: Tables) -> tuple[VolumeEntry, ...]:
    found = tuple(VolumeEntry.from_record(record) for record in tables.get("volumes", {}).values())
    if len(found) > MAX_VOLUMES:
        raise ApplianceError(f"there can be {MAX_VOLUMES} volumes; remove one first")
    if min(len({one.id for one in found}), len({one.name.upper() for one in found})) < len(found):
        raise ApplianceError("two volumes have the same name or id")
    return found
