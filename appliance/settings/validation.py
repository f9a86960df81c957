"""Check the configuration as a whole. Every change to the settings file passes through here.

Each record has been checked by itself when it was read. These are the faults that lie between records, and the
conditions that can never match. None of them keeps a file from loading, since earlier versions wrote such files.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from appliance.errors import ApplianceError
from appliance.settings import limits, ports
from appliance.settings.configuration import Configuration
from appliance.settings.partitions import DEFAULT
from appliance.settings.ports import GivenPorts
from appliance.settings.rules import query_keys, rule_conditions
from appliance.settings.rules.conditions import Conditions
from appliance.settings.rules.prefetch import ARRIVAL
from appliance.settings.rules.rule_conditions import KeywordError, Subject
from appliance.settings.stations import find_destination


class Cause(Enum):
    """The kinds of fault that a configuration can have."""

    LIMITS = auto()
    SHARED_PORT = auto()
    STATION_TWICE = auto()
    NO_DESTINATION = auto()
    KEYWORD = auto()
    PATTERN = auto()
    NOT_INDEXED = auto()


@dataclass(frozen=True)
class Fault:
    cause: Cause
    text: str  # It quotes no pattern, since one may name a patient.
    # The partition's title, unless it is the default one. A new partition inherits faults, which are then not new.
    where: str = field(default="", compare=False)

    def __str__(self) -> str:
        return f"partition {self.where}: {self.text}" if self.where else self.text


def faults(partitions: Mapping[str, Configuration], given: GivenPorts | None = None) -> list[Fault]:
    """Return the faults of all the `partitions`, which are keyed by name. `given` has a running `serve`'s ports."""
    settings, given = partitions[DEFAULT].settings, given or GivenPorts()
    clashes = ports.clashes(settings, replace(given, plain=(*ports.DEFAULT_PORTS, *given.plain)))
    found = [Fault(Cause.LIMITS, text) for text in limits.conflicts(settings)]
    found += [Fault(Cause.SHARED_PORT, f"{text}; choose another port") for text in clashes.values()]
    for name, one in partitions.items():
        where = "" if name == DEFAULT else one.settings.ae_title
        found += [replace(fault, where=where) for fault in (*_station_faults(one), *_rule_faults(one))]
    return found


def _station_faults(configuration: Configuration) -> Iterator[Fault]:
    stations = configuration.stations
    for (title, host), count in Counter((one.ae_title.upper(), one.host) for one in stations).items():
        if count > 1:
            yield Fault(Cause.STATION_TWICE, f"{title} at {host} would stand for two stations")
    for title, count in Counter(one.ae_title.upper() for one in stations if one.port).items():
        if count > 1:
            yield Fault(Cause.STATION_TWICE, f"{title} has a port at several hosts, and only one can be called")
    keys = query_keys.indexed(configuration.settings.extra_query_keys, ("PATIENT", "STUDY"))
    keys |= query_keys.computed(["STUDY"])
    for station in stations:
        yield from _condition_faults(f"station {station.ae_title}", station.restrict, Subject.STUDY, keys)


def _rule_faults(configuration: Configuration) -> Iterator[Fault]:
    keys = query_keys.indexed(configuration.settings.extra_query_keys)
    for route in configuration.routes:
        yield from _destination_faults(f"route {route.id}", route.stations, configuration)
        yield from _condition_faults(f"route {route.id}", route.when, Subject.ARRIVAL, None)
    for prefetch in configuration.prefetch:
        name = f"prefetch rule {prefetch.id}"
        yield from _destination_faults(name, prefetch.stations, configuration)
        yield from _condition_faults(name, prefetch.when, Subject.INSTANCE, keys if ARRIVAL in prefetch.on else None)
    for retention in configuration.retention_rules:
        yield from _condition_faults(retention.name, retention.when, Subject.QUERY, keys | query_keys.computed())
    for compression in configuration.compression:
        yield from _condition_faults(f"compression rule {compression.id}", compression.when, Subject.INSTANCE, keys)


def _destination_faults(name: str, titles: tuple[str, ...], configuration: Configuration) -> Iterator[Fault]:
    for title in titles:
        if not find_destination(configuration.stations, title):
            cure = f"run `station add {title} HOST PORT`, or remove the rule"
            yield Fault(Cause.NO_DESTINATION, f"{name} sends to {title}, which is no station with a port; {cure}")


def _condition_faults(name: str, conditions: Conditions, subject: Subject, keys: set[str] | None) -> Iterator[Fault]:
    """Yield the faults in one rule's or station's conditions. `keys` are the testable keywords, or None for all."""
    for condition in conditions:
        try:
            meant = rule_conditions.read_one(*condition, subject)
        except ApplianceError as error:
            yield Fault(Cause.KEYWORD if isinstance(error, KeywordError) else Cause.PATTERN, f"{name}: {error}")
            continue
        keyword = meant[0]
        if meant != condition:
            cure = "give it again with `station edit`" if subject is Subject.STUDY else "remove it, and add it again"
            yield Fault(Cause.PATTERN, f"{name}: as it is written, the condition on {keyword} fails to match; {cure}")
        elif keys is not None and keyword not in keys:
            key = f"STUDY:{keyword}" if subject is Subject.STUDY else keyword
            yield Fault(Cause.NOT_INDEXED, f"{name}: to be tested, its condition needs {key} in extra_query_keys")
