"""Serve /metrics: figures about the visitor's partition and the machine, for Prometheus."""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from flask import Flask, Response, g, request
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from appliance import __version__
from appliance.archive.database.tables import copy_table, totals_table
from appliance.archive.intake.ingest import Failure
from appliance.archive.partitions.counters import BUCKETS_S, Ending, Requests
from appliance.archive.partitions.online import MB
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.queue import JobState
from appliance.operator.commands.health import ask_monitor
from appliance.operator.context import CommandContext
from appliance.system.archive_disk import space
from appliance.system.health.check import State
from appliance.web import guard
from appliance.web.bridge import exchange
from appliance.web.context import storage, visitor

# Also at 0, or increase() would miss the first.
_ALWAYS_SHOWN = {"dimse": ("C-STORE", "C-FIND", "C-MOVE", "C-GET"), "dicomweb": ("STOW", "QIDO", "WADO")}
_SERVE_TIMEOUT_S = 3  # A scrape has 10 by default.

Samples = Iterable[tuple[tuple[str, ...], float]]


def register(app: Flask) -> None:
    app.add_url_rule(guard.METRICS, view_func=metrics)
    app.after_request(_count)


def metrics() -> Response:
    registry = CollectorRegistry()
    registry.register(_Scrape(visitor().command_context, storage()))
    encode, content_type = choose_encoder(request.headers.get("Accept", ""))
    return Response(encode(registry), content_type=content_type)


def _count(response: Response) -> Response:
    """Arrange for a DICOMweb request to be counted, with its outcome and duration, when its response ends."""
    if "visitor" in g and request.blueprint == "dicomweb":
        is_search = str(request.endpoint).startswith("dicomweb.search")
        operation = "STOW" if request.method == "POST" else "QIDO" if is_search else "WADO"
        status, counters, one = response.status_code, storage().counters, exchange()

        def note() -> None:
            is_partial = status == 202 or (status == 206 and "Content-Range" not in response.headers)
            ending = Ending.WARNING if is_partial else Ending.SUCCESS
            counters.answered(operation, ending if status < 400 and one.is_whole else Ending.FAILURE, one.seconds)

        one.ending.callback(note)
    return response


@dataclass(eq=False)
class _Scrape(Collector):
    """The collector of the metrics for one Prometheus scrape.

    What cannot be read is left out, and `gate_open`, the health checks or `serve_up` say why.
    """

    command_context: CommandContext
    storage: TieredStorage

    def collect(self) -> Iterator[Metric]:
        title, served = self.storage.settings.ae_title, None
        with suppress(ApplianceError):
            served = self.command_context.ask_serve(
                "tally", otherwise=None, timeout_s=_SERVE_TIMEOUT_S, partition=self.command_context.partition
            )
        yield _gauge("build_info", "The running version", ["version"], [((__version__,), 1)])
        yield _gauge("serve_up", "Whether the DICOM service answers", [], [((), bool(served))])
        yield from _work(title, {"dicomweb": self.storage.counters.describe()} | ({"dimse": served} if served else {}))
        if served:
            yield from _associations(title, served, self.storage.settings.max_associations)
        for part in (self._holdings(title), self._space(), self._health()):
            with suppress(ApplianceError, sqlite3.Error, OSError):
                yield from part

    def _holdings(self, title: str) -> Iterator[Metric]:
        def own(name: str, meaning: str, value: float) -> Metric:
            return _gauge(name, meaning, ["partition"], [((title,), value)])

        yield own("gate_open", "Whether storage is admitted", not self.storage.online.gate())
        if quota_mb := self.storage.settings.quota_mb:
            yield own("quota_bytes", "The most that the partition may hold", quota_mb * MB)
        with self.storage.partition.reading() as db:
            totals, away = totals_table.get(db), copy_table.count_away(db)
            jobs = [((title, one), sum(queue.counts(db, one).values())) for one in (JobState.PENDING, JobState.FAILED)]
        yield own("stored_instances", "Instances on any tier", totals.instances)
        yield own("stored_bytes", "Their size", totals.bytes)
        yield own("files_not_online", "Files that are on volumes only", away)
        yield _gauge("jobs", "Jobs that wait or run, and those on the retry list", ["partition", "state"], jobs)

    def _space(self) -> Iterator[Metric]:
        reserve_mb, volumes = self.storage.settings.min_free_mb, self.storage.volumes().values()
        yield _gauge("space_reserve_bytes", "The gate closes with less free online", [], [((), reserve_mb * MB)])
        places = {one: ("offline" if one.entry.offline else "nearline", one.name) for one in volumes}
        present = [(place, not one.absence()) for one, place in places.items() if not one.entry.retired]
        yield _gauge("volume_present", "Whether a volume can be reached", ["tier", "volume"], present)
        rooms: dict[tuple[str, ...], Any] = {("online", ""): space.outlook(self.command_context.directory, reserve_mb)}
        rooms |= {place: one.space() for one, place in places.items()}
        free = [(place, room.free_mb * MB) for place, room in rooms.items() if room]
        size = [(place, room.total_mb * MB) for place, room in rooms.items() if room]
        yield _gauge("space_free_bytes", "Free on the data disk, or on a volume", ["tier", "volume"], free)
        yield _gauge("space_size_bytes", "Its capacity", ["tier", "volume"], size)

    def _health(self) -> Iterator[Metric]:
        findings = ask_monitor(self.command_context, "findings")
        states = [((one["id"], state), one["state"] == state) for one in findings for state in State]
        yield _gauge("health_check", "1 for the state that a check is in", ["check", "state"], states)


def _work(title: str, tallies: Mapping[str, Mapping[str, Any]]) -> Iterator[Metric]:
    labels, by_place = ["partition", "protocol"], {(title, protocol): one for protocol, one in tallies.items()}
    for key, meaning in (("instances", "Instances received and stored"), ("bytes", "Their size")):
        yield _counter(f"ingest_{key}", meaning, labels, [(place, one[key]) for place, one in by_place.items()])
    statuses = [f"{failure:04X}" for failure in Failure]
    refusals = [((*place, s), one["refusals"].get(s, 0)) for place, one in by_place.items() for s in statuses]
    yield _counter("ingest_refusals", "Instances that were not stored, by status", [*labels, "status"], refusals)

    operations = {(*place, name): asdict(Requests()) for place in by_place for name in _ALWAYS_SHOWN[place[1]]}
    operations |= {(*place, name): its for place, one in by_place.items() for name, its in one["operations"].items()}
    endings = [((*place, end), count) for place, one in operations.items() for end, count in one["endings"].items()]
    yield _counter("requests", "Stores, queries, retrieves and the rest", [*labels, "operation", "outcome"], endings)
    durations = HistogramMetricFamily(
        "appliance_request_duration_seconds", "From a request to its last response", labels=[*labels, "operation"]
    )
    bounds = [*map(floatToGoString, BUCKETS_S), "+Inf"]
    for place, one in operations.items():
        durations.add_metric(place, [*zip(bounds, itertools.accumulate(one["buckets"]), strict=True)], one["seconds"])
    yield durations


def _associations(title: str, served: Mapping[str, Any], limit: int) -> Iterator[Metric]:
    counts = [((title, outcome), served["associations"].get(outcome, 0)) for outcome in ("accepted", "rejected")]
    yield _counter("associations", "Associations that were asked for", ["partition", "outcome"], counts)
    yield _gauge("associations_open", "Those that are open, with any partition", [], [((), served["open"])])
    yield _gauge("associations_limit", "The setting max_associations", [], [((), limit)])


def _gauge(name: str, meaning: str, labels: list[str], samples: Samples) -> Metric:
    return _filled(GaugeMetricFamily(f"appliance_{name}", meaning, labels=labels), samples)


def _counter(name: str, meaning: str, labels: list[str], samples: Samples) -> Metric:
    return _filled(CounterMetricFamily(f"appliance_{name}", meaning, labels=labels), samples)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, samples: Samples) -> Metric:
    for values, number in samples:
        family.add_metric([*map(str, values)], float(number))
    return family
