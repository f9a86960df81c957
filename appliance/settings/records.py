"""Read and write the records in the tables of settings.json: settings, stations, rules, pins and volumes."""

import copy
from typing import Any

from appliance.errors import ApplianceError, NotFoundError
from appliance.settings import partitions, small_pdus
from appliance.settings.configuration import Configuration
from appliance.settings.partitions import DEFAULT, MAX_PARTITIONS, table_of
from appliance.settings.rules import suspension
from appliance.settings.rules.compression import CompressionRule
from appliance.settings.rules.prefetch import PrefetchRule
from appliance.settings.rules.retention import RetentionRule, SeriesRule
from appliance.settings.rules.routes import Route
from appliance.settings.stations import Station
from appliance.settings.tables import Tables, append_row
from appliance.settings.values import Settings
from appliance.settings.volumes import MAX_VOLUMES, VolumeEntry

PDU_KEY = "max_pdu_bytes"


def configuration_of(tables: Tables, partition: str, values: dict[str, Any]) -> Configuration:
    def rows(table: str) -> list[tuple[int, dict[str, Any]]]:
        return [(int(number), record) for number, record in tables.get(table_of(partition, table), {}).items()]

    return Configuration(
        settings=Settings(**values),
        stations=tuple(Station.from_record(record) for _, record in rows("stations")),
        routes=tuple(Route.from_record(*row) for row in rows("routes")),
        retention=tuple(RetentionRule.from_record(*row) for row in rows("retention_rules")),
        series_retention=tuple(SeriesRule.from_record(*row) for row in rows("series_retention_rules")),
        pins=pins_of(tables, partition),
        prefetch=tuple(PrefetchRule.from_record(*row) for row in rows("prefetch_rules")),
        compression=tuple(CompressionRule.from_record(*row) for row in rows("compression_rules")),
        suspended=suspension.read(tables, partition),
        held_jobs={
            str(row.get("station")): tuple(row["jobs"])
            for _, row in rows(suspension.HELD_JOBS)
            if isinstance(row.get("jobs"), list)
        },
    )


def put_setting(tables: Tables, partition: str, name: str, value: object) -> None:
    table = table_of(partition, "settings")
    if not any(row.get("name") == name for row in tables.get(table, {}).values()):
        append_row(tables, table, {"name": name})
    for key, row in tables[table].items():
        if row.get("name") == name:
            row["value"] = value
            tables[table][key] = small_pdus.to_row(row, "value") if name == PDU_KEY else row


def stations_called(rows: dict[str, Any], title: str, host: str | None) -> dict[str, Station]:
    stations = {key: Station.from_record(record) for key, record in rows.items()}
    return {key: one for key, one in stations.items() if one.has_title(title) and host in (None, one.host)}


def one_station(rows: dict[str, Any], title: str, host: str | None, purpose: str) -> tuple[str, Station]:
    if not (found := stations_called(rows, title, host)):
        raise NotFoundError(f"there is no station {title}{f' at {host}' if host else ''}; `station list` shows them")
    if len(hosts := dict.fromkeys(one.host for one in found.values())) > 1:
        raise ApplianceError(f"{title} stands for several hosts; add the one to {purpose}: {', '.join(hosts)}")
    return next(iter(found.items()))


def with_whole_rules(tables: Tables) -> Tables:
    tables = copy.deepcopy(tables)
    for name in partition_names(tables):
        suspension.lift(tables, name)
    return tables


def partition_names(tables: Tables) -> list[str]:
    try:
        names = [DEFAULT, *(partitions.name(str(row.get("name"))) for row in tables.get("partitions", {}).values())]
    except ValueError as error:
        raise ApplianceError(f"a partition: {error}") from None
    if len(names) > MAX_PARTITIONS:
        raise ApplianceError(f"there can be {MAX_PARTITIONS} partitions; remove one first")
    return names


def pins_of(tables: Tables, partition: str) -> frozenset[str]:
    return frozenset(str(record.get("study")) for record in tables.get(table_of(partition, "pins"), {}).values())


def volumes_of(tables: Tables) -> tuple[VolumeEntry, ...]:
    found = tuple(VolumeEntry.from_record(record) for record in tables.get("volumes", {}).values())
    if len(found) > MAX_VOLUMES:
        raise ApplianceError(f"there can be {MAX_VOLUMES} volumes; remove one first")
    if min(len({one.id for one in found}), len({one.name.upper() for one in found})) < len(found):
        raise ApplianceError("two volumes have the same name or id")
    return found
