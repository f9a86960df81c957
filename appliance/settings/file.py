"""Read and change settings.json, and keep a cached, typed view of it for one partition.

The default partition's tables have plain names, and another's have `NAME/` before them. The volumes and the
machine-wide settings are stored once, for all partitions.
"""

import copy
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tinydb import Query

from appliance import durable
from appliance.errors import ApplianceError, NotFoundError
from appliance.settings import backups, file_migrations, limits, partitions, records, small_pdus, validation
from appliance.settings.configuration import Configuration
from appliance.settings.partitions import DEFAULT, table_of
from appliance.settings.ports import GivenPorts
from appliance.settings.rules import compression, prefetch, retention, rule_conditions, rule_numbers, suspension
from appliance.settings.rules.compression import CompressionRule
from appliance.settings.rules.prefetch import PrefetchRule
from appliance.settings.rules.retention import MAX_PINS, RetentionRule, SeriesRule
from appliance.settings.rules.routes import MAX_ROUTES, Route
from appliance.settings.rules.rule_conditions import Subject
from appliance.settings.rules.rule_numbers import RuleNumbers
from appliance.settings.stations import Station
from appliance.settings.tables import DamagedError, TableFile, Tables, append_row, numbered
from appliance.settings.validation import Cause, Fault
from appliance.settings.values import MACHINE_WIDE, MEANINGS, Settings, parse_setting
from appliance.settings.volumes import VolumeEntry

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Restored:
    """The settings as they would be after a backup is restored."""

    tables: Tables
    partitions: dict[str, Configuration]
    notes: list[str]  # What is not as in the backup.
    faults: list[Fault]  # Those that could not be put right.


class SettingsFile(TableFile[Configuration]):
    cure = "correct it, or run `settings repair`"

    def __init__(self, path: Path, partition: str = DEFAULT) -> None:
        super().__init__(path)
        self.partition = partition
        self._numbers_path = path.with_name("rule_numbers.json")
        self._unknown = set[str]()
        self._cached: tuple[object, Configuration] | None = None

    def settings_or_defaults(self) -> Settings:
        """Return the current settings, or the defaults if they cannot be read.

        This is for the console and the health checks, which are needed most when nothing else can be read.
        """
        try:
            return self.current().settings
        except (ApplianceError, OSError):
            return Settings(origin=self.path.parent)

    def current(self) -> Configuration:
        """Return the cached configuration, reloading it if the file has changed.

        This is for a running service: it costs one stat, and keeps the last good content if the file goes bad.
        """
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

    def faults(self, given: GivenPorts | None = None) -> list[Fault]:
        """What is wrong with the configuration as a whole, in any partition."""
        return validation.faults(self.partitions(self.tables()), given)

    def warn_of_faults(self) -> None:
        for fault in self.faults():
            log.warning("%s: %s", self.path, fault)

    def set(self, name: str, value: object) -> Any:
        self.change_settings({name: value})
        return parse_setting(name, value)

    def change_settings(self, values: Mapping[str, object], given: GivenPorts | None = None) -> list[str]:
        """Change settings together, with any that have to give way to them. Returns a note on each side effect."""
        parsed = {name: parse_setting(name, value) for name, value in values.items()}
        # A condition whose key has left the index shows and deletes nothing, so it may be removed afterwards.
        with self._change(given, tolerated=[Cause.NOT_INDEXED]) as change:
            before = self.interpret(change.tables).settings
            followers = limits.followers(before, replace(before, **parsed), parsed)
            for name, value in (parsed | followers).items():
                records.put_setting(change.tables, DEFAULT if name in MACHINE_WIDE else self.partition, name, value)
        named = " and ".join(parsed)
        notes = [
            f"{name} has gone from {getattr(before, name)} to {to}, to fit {named}" for name, to in followers.items()
        ]
        return notes + [str(fault) for fault in change.new_faults]

    def add_station(self, station: Station) -> None:
        """Add a station, or replace the one with the same title and host."""
        self.put_station(station)

    def put_station(self, station: Station) -> Station | None:
        """Add a station, or replace the one with the same title and host. Returns the replaced one, if any."""
        station = replace(station, restrict=rule_conditions.read(station.restrict, Subject.STUDY))
        with self.changing() as tables:
            rows, replaced, earlier = tables.setdefault(self._own("stations"), {}), None, {}
            for key, other in records.stations_called(rows, station.ae_title, None).items():
                if other.host == station.host:
                    replaced, earlier = other, rows.pop(key)
                elif other.port and station.port:
                    raise ApplianceError(
                        f"{other.ae_title} is already a destination at {other.host}; "
                        f"move it with `station edit {other.ae_title} --host {station.host}`, or leave out the port"
                    )
            append_row(tables, self._own("stations"), small_pdus.to_row(earlier | station.to_record(), records.PDU_KEY))
        return replaced

    def edit_station(self, title: str, host: str | None, edit: Callable[[Station], Station]) -> tuple[Station, Station]:
        """Change a station in place. Returns it as it was and as it is."""
        with self.changing() as tables:
            rows = tables.get(self._own("stations"), {})
            key, before = records.one_station(rows, title, host, "change")
            rows[key] = small_pdus.to_row(rows[key] | (after := edit(before)).to_record(), records.PDU_KEY)
        return before, after

    def station(self, title: str, host: str | None, purpose: str) -> Station:
        """The one station with this title, and this host if it is given. `purpose` is a verb, for the error."""
        return records.one_station(self.tables().get(self._own("stations"), {}), title, host, purpose)[1]

    def remove_station(self, title: str, host: str | None) -> Station:
        with self.changing() as tables:
            rows = tables.get(self._own("stations"), {})
            key, station = records.one_station(rows, title, host, "remove")
            del rows[key]
        return station

    def hold_jobs(self, title: str, numbers: Collection[int]) -> None:
        """Record the jobs to retry once this station has a port. Empty `numbers` removes the record."""
        with self.edit() as db:
            db.table(self._own(suspension.HELD_JOBS)).remove(Query().station == title.upper())
            if numbers:
                db.table(self._own(suspension.HELD_JOBS)).insert({"station": title.upper(), "jobs": sorted(numbers)})

    def add_route(self, route: Route) -> Route:
        route = replace(route, when=rule_conditions.read(route.when, Subject.ARRIVAL))
        return replace(route, id=self._add_numbered("routes", route.to_record(), MAX_ROUTES))

    def remove_route(self, number: int) -> None:
        self._remove_numbered("routes", number, f"there is no route {number}; `route list` shows them")

    def add_retention_rule(self, rule: RetentionRule) -> RetentionRule:
        rule = replace(rule, when=rule_conditions.read(rule.when, Subject.QUERY))
        return replace(rule, id=self._add_numbered("retention_rules", rule.to_record(), retention.MAX_RULES))

    def remove_retention_rule(self, number: int) -> None:
        self._remove_numbered("retention_rules", number, f"there is no rule {number}; `retention list` shows them")

    def add_series_rule(self, rule: SeriesRule) -> SeriesRule:
        rule = replace(rule, when=rule_conditions.read(rule.when, Subject.QUERY))
        return replace(rule, id=self._add_numbered("series_retention_rules", rule.to_record(), retention.MAX_RULES))

    def remove_series_rule(self, number: int) -> None:
        otherwise = f"there is no series rule {number}; `retention series list` shows them"
        self._remove_numbered("series_retention_rules", number, otherwise)

    def add_prefetch_rule(self, rule: PrefetchRule) -> PrefetchRule:
        rule = replace(rule, when=rule_conditions.read(rule.when, Subject.INSTANCE))
        return replace(rule, id=self._add_numbered("prefetch_rules", rule.to_record(), prefetch.MAX_RULES))

    def remove_prefetch_rule(self, number: int) -> None:
        self._remove_numbered("prefetch_rules", number, f"there is no rule {number}; `prefetch list` shows them")

    def add_compression_rule(self, rule: CompressionRule) -> CompressionRule:
        rule = replace(rule, when=rule_conditions.read(rule.when, Subject.INSTANCE))
        return replace(rule, id=self._add_numbered("compression_rules", rule.to_record(), compression.MAX_RULES))

    def remove_compression_rule(self, number: int) -> None:
        self._remove_numbered("compression_rules", number, f"there is no rule {number}; `compression list` shows them")

    def pin(self, study: str) -> None:
        with self.changing() as tables:
            if study not in (pins := records.pins_of(tables, self.partition)):
                if len(pins) >= MAX_PINS:
                    raise ApplianceError(f"there are {MAX_PINS} pins; remove one first")
                append_row(tables, self._own("pins"), {"study": study})

    def unpin(self, study: str) -> None:
        with self.edit() as db:
            if not db.table(self._own("pins")).remove(Query().study == study):
                raise ApplianceError(f"study {study} is not pinned; `study pins` shows those that are")

    def put_volume(self, entry: VolumeEntry) -> None:
        """Add a volume, or change the one with the same id."""
        with self.edit() as db:
            db.table("volumes").upsert(entry.to_record(), Query().id == entry.id)

    def remove_volume(self, entry: VolumeEntry) -> None:
        with self.edit() as db:
            db.table("volumes").remove(Query().id == entry.id)

    def add_partition(self, name: str, ae_title: str) -> None:
        """Add a partition, with a copy of the default partition's settings and stations but none of its rules."""
        with self._change() as change:
            tables = change.tables
            if name in records.partition_names(tables):
                raise ApplianceError(f"another partition has the folder {name}; choose one with --folder")
            append_row(tables, "partitions", {"name": name})
            for table in ("settings", "stations"):
                rows = (row for row in tables.get(table, {}).values() if row.get("name") not in MACHINE_WIDE)
                tables[table_of(name, table)] = numbered(map(copy.deepcopy, rows))
            records.put_setting(tables, name, "ae_title", ae_title)
            change.numbers.carry(partitions.name_for(ae_title), name)

    def remove_partition(self, name: str) -> None:
        """Remove a partition's settings, stations and rules. Its pins stay, as its files do."""
        with self._change() as change:
            tables = change.tables
            if title := self.interpret(tables).titles.get(name):  # A script knows it by this, in whichever folder.
                change.numbers.carry(name, partitions.name_for(title))
            tables["partitions"] = numbered(row for row in tables.get("partitions", {}).values() if row["name"] != name)
            for table in tables.keys() - {table_of(name, "pins")}:
                if table.startswith(f"{name}/"):
                    tables[table] = {}

    def restore(self, tables: Tables) -> list[str]:
        """Restore a backup's settings. Local volumes, partitions and pins stay: stored images depend on them.

        No fault of the configuration as a whole stops it. Returns a note on each fault, and on all that it has fixed.
        """
        with durable.locked(self.path.parent):
            restored = self._restored(tables, numbers := RuleNumbers(self._numbers_path))
            numbers.save(restored.tables)
            self._write(restored.tables)
        return restored.notes + [str(fault) for fault in restored.faults]

    def preview_restore(self, tables: Tables) -> Restored:
        return self._restored(tables, RuleNumbers(self._numbers_path))

    def replace(self, tables: Tables) -> None:
        with durable.locked(self.path.parent):
            numbers = RuleNumbers(self._numbers_path)
            for known in (self._readable_tables(), tables := self.migrated(copy.deepcopy(tables))):
                numbers.learn(records.with_whole_rules(known), self.partitions(known))
            numbers.save(tables)
            self._write(tables)

    def remove(self) -> None:
        super().remove()
        durable.remove(self._numbers_path)

    @contextmanager
    def changing(self) -> Iterator[Tables]:
        with self._change() as change:
            yield change.tables

    @contextmanager
    def _change(self, given: GivenPorts | None = None, tolerated: Collection[Cause] = ()) -> Iterator["_Change"]:
        """Lock and yield the tables for a change, then validate and save them. Every change goes through here.

        A change is refused if it brings a fault that the file did not have. Inside the block, suspended rules are back
        in their tables, with all their stations.
        """
        with super().changing() as tables:
            before, change = self.partitions(tables), _Change(tables, RuleNumbers(self._numbers_path))
            missing = {name: suspension.missing_titles(tables, name) for name in before}
            for name in before:
                suspension.lift(tables, name)
            change.numbers.learn(tables, before)
            yield change
            change.numbers.learn(tables, names := self.partitions(tables))
            for name in names:
                suspension.impose(tables, name, but=missing.get(name, ()))
            if found := validation.faults(self.partitions(tables), given):
                earlier = validation.faults(before, given)
                change.new_faults = [fault for fault in found if fault not in earlier]
            if refused := [fault.text for fault in change.new_faults if fault.cause not in tolerated]:
                raise ApplianceError("; ".join(refused))
            change.numbers.save(tables)

    def _restored(self, backup: Tables, numbers: RuleNumbers) -> Restored:
        own, tables = self._readable_tables(), self.migrated(copy.deepcopy(backup))
        there, here = self.partitions(tables), self.partitions(own)
        numbers.learn(records.with_whole_rules(own), here)
        corrected = backups.corrected_settings(there[DEFAULT].settings)
        notes = [note for _, note in corrected.values()]
        for name, (value, _) in corrected.items():
            records.put_setting(tables, DEFAULT, name, value)
        for name, one in there.items():
            suspension.lift(tables, name)
            found = backups.correct_conditions(tables, name) + numbers.renumber(tables, name)
            numbers.learn(tables, [name])
            suspension.impose(tables, name)
            found += [rule.describe() for rule in suspension.read(tables, name)]
            notes += [note if name == DEFAULT else f"partition {one.settings.ae_title}: {note}" for note in found]
        tables = backups.joined(tables, own, only_here=here.keys() - there.keys())
        found_partitions = self.partitions(tables)
        return Restored(tables, found_partitions, notes, validation.faults(found_partitions))

    def _readable_tables(self) -> Tables:
        with suppress(DamagedError):
            return self.tables()
        return {}

    def _own(self, table: str) -> str:
        return table_of(self.partition, table)

    def _add_numbered(self, name: str, record: dict[str, Any], most: int) -> int:
        """Add a rule to the named table and return its number. An identical rule that is there keeps its number."""
        with self._change() as change:
            rows, digest = change.tables.setdefault(self._own(name), {}), rule_numbers.digest(name, record)
            if same := next((key for key, row in rows.items() if rule_numbers.digest(name, row) == digest), None):
                return int(same)
            if len(rows) >= most:
                raise ApplianceError(f"there are {most} {name.replace('_', ' ')}; remove one first")
            rows[str(number := change.numbers.next(self._own(name)))] = record
            return number

    def _remove_numbered(self, name: str, number: int, otherwise: str) -> None:
        with self.changing() as tables:
            if tables.get(self._own(name), {}).pop(str(number), None) is None:
                raise NotFoundError(otherwise)

    def may_lack(self, table: str) -> bool:
        """Allow any table but the settings and the stations to be missing.

        An earlier file that is put back by hand lacks the rules, volumes and partitions that came after it.
        """
        return table not in ("settings", "stations")

    def migrated(self, tables: Tables) -> Tables:
        return file_migrations.migrated(tables, self.path)

    def interpret(self, tables: Tables) -> Configuration:
        found = self.partitions(tables)
        default = found[DEFAULT]
        machine = {name: getattr(default.settings, name) for name in MACHINE_WIDE}
        # One that was removed admits nobody, and has no rule, while its last work ends.
        removed = Configuration(
            Settings(**machine, unknown_callers="none", origin=self.path.parent), volumes=default.volumes
        )
        return found.get(self.partition) or replace(removed, titles=default.titles)

    def partitions(self, tables: Tables) -> dict[str, Configuration]:
        """Return every partition's configuration, by name.

        Every partition is checked, so that all views agree on whether the file is sound.
        """
        tables = self.migrated(tables)
        values = {name: self._values(tables, name) for name in records.partition_names(tables)}
        machine = {key: value for key, value in values[DEFAULT].items() if key in MACHINE_WIDE}
        machine["origin"] = self.path.parent
        found = {
            name: records.configuration_of(tables, name, {key: own[key] for key in own.keys() - MACHINE_WIDE} | machine)
            for name, own in values.items()
        }
        titles, volumes = {name: one.settings.ae_title for name, one in found.items()}, records.volumes_of(tables)
        if len({title.upper() for title in titles.values()}) < len(titles):
            raise ApplianceError("two partitions cannot have the same AE title; `partition list` shows them")
        return {name: replace(one, volumes=volumes, titles=titles) for name, one in found.items()}

    def _values(self, tables: Tables, partition: str) -> dict[str, Any]:
        rows = tables.get(table_of(partition, "settings"), {}).values()
        values = {str(record.get("name")): small_pdus.size_in(record, "value") for record in rows}
        # After a rollback the file can hold settings of a later version. They stay in it, unused.
        for name in values.keys() - MEANINGS.keys() - self._unknown:
            self._unknown.add(name)
            log.warning("%s: ignoring the unknown setting %s", self.path, name)
        return {name: parse_setting(name, value) for name, value in values.items() if name in MEANINGS}


@dataclass
class _Change:
    tables: Tables
    numbers: RuleNumbers
    new_faults: list[Fault] = field(default_factory=list)  # Known once it is made.
