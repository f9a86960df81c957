"""The station table: who may call us, for what, and where to reach them."""

import ipaddress
import socket
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing, small_pdus
from appliance.settings.rules import conditions
from appliance.settings.rules.conditions import Conditions

ANY = "*"
NAME_CACHE_S = 60
CHANGES = "changes"  # Corrections, by Detached Study Management.
NOTIFICATIONS = ("study-content", "availability", CHANGES)

_CALLING_SWITCHES = ("commit", "forward_mpps", "notify_mpps", "worklist_source", "span", "forward_moves")
_SWITCHES = ("implicit_only", "get_without_role", "tls", "echo_first", "delete_committed", *_CALLING_SWITCHES)

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Right(StrEnum):
    ECHO = "echo"
    STORE = "store"
    QUERY = "query"
    RETRIEVE = "retrieve"
    COMMIT = "commit"
    MPPS = "mpps"
    WORKLIST = "worklist"
    MIGRATE = "migrate"  # To near-line.
    EDIT = "edit"
    DELETE = "delete"


class QueryModel(StrEnum):
    """The query/retrieve information models of PS3.4 C.6."""

    STUDY_ROOT = "study-root"
    PATIENT_ROOT = "patient-root"
    PATIENT_STUDY_ONLY = "patient-study-only"


# What changes, deletes or pushes away stored data is granted by name.
DEFAULT_RIGHTS = frozenset(Right) - {Right.MIGRATE, Right.EDIT, Right.DELETE}
UNKNOWN_CALLER_RIGHTS: Mapping[str, frozenset[Right]] = {
    "none": frozenset(),
    "echo": frozenset({Right.ECHO}),
    "store": frozenset({Right.ECHO, Right.STORE}),
    "all": DEFAULT_RIGHTS,
}


@dataclass(frozen=True)
class Station:
    ae_title: str
    host: str
    port: int | None = None
    # None stands for the default rights, so that such a station gains the services that an update adds.
    rights: tuple[Right, ...] | None = None
    implicit_only: bool = False
    max_pdu_bytes: int | None = None
    charset: str | None = None
    get_without_role: bool = False
    worklist_charset: str | None = None
    tls: bool = False  # In both directions.
    restrict: Conditions = ()  # It sees only the studies that match.
    # What we do for it of our own accord, which takes a port.
    commit: bool = False
    forward_mpps: bool = False
    worklist_source: bool = False
    notify: tuple[str, ...] = ()
    span: bool = False
    forward_moves: bool = False
    echo_first: bool = False
    query_model: str | None = None  # None is the best that it accepts.
    delete_committed: bool = False
    notify_mpps: bool = False

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Station":
        """Check and normalise a station, as typed or as read from JSON."""
        try:
            port, rights, pdu = record.get("port"), record.get("rights"), small_pdus.size_in(record, "max_pdu_bytes")
            options: dict[str, Any] = {key: parsing.switch(str(record.get(key, False))) for key in _SWITCHES}
            options |= {key: str(record[key]) for key in ("charset", "worklist_charset") if record.get(key) is not None}
            if model := record.get("query_model"):
                options["query_model"] = parsing.one_of(*map(str, QueryModel))(str(model))
            station = cls(
                ae_title=parsing.ae_title(str(record.get("ae_title") or "")),
                host=_parse_host(str(record.get("host") or "")),
                port=None if port is None else parsing.port(str(port)),
                rights=None if rights is None else _rights(rights),
                max_pdu_bytes=None if pdu is None else parsing.pdu_size(str(pdu)),
                notify=_choices(record.get("notify") or (), NOTIFICATIONS),
                restrict=conditions.from_record(record.get("restrict") or {}),
                **options,
            )
            if not station.port and (station.notify or any(options[key] for key in _CALLING_SWITCHES)):
                raise ValueError("that option has us call the station, so it needs a port")
            if station.port and (station.ae_title == ANY or station.host == ANY or "/" in station.host):
                raise ValueError("a station with a port is a destination, so it needs one AE title and one host")
        except ValueError as error:
            raise ApplianceError(f"station {record.get('ae_title')}: {error}") from None
        return station

    def to_record(self) -> dict[str, Any]:
        return asdict(self) | {"restrict": dict(self.restrict)}

    @property
    def granted(self) -> frozenset[Right]:
        return DEFAULT_RIGHTS if self.rights is None else frozenset(self.rights)

    def has_title(self, title: str) -> bool:
        return same_title(self.ae_title, title)

    def has_address(self, address: str) -> bool:
        if self.host == ANY:
            return True
        if network := _network(self.host):
            return ipaddress.ip_address(address) in network
        return address in _resolve(self.host, int(time.monotonic() / NAME_CACHE_S))


def same_title(one: str, other: str) -> bool:
    return one.upper() == other.upper()


def find_caller(stations: Iterable[Station], title: str, address: str) -> Station | None:
    """Find the station that best matches a caller: an exact title before `*`, then the narrower address range.

    A blank title matches none.
    """
    candidates = [station for station in stations if title and (station.has_title(title) or station.ae_title == ANY)]
    candidates.sort(key=lambda station: (station.ae_title == ANY, _breadth(station.host)))
    return next((station for station in candidates if station.has_address(address)), None)


def find_destination(stations: Iterable[Station], title: str) -> Station | None:
    return next((station for station in stations if station.port and station.has_title(title)), None)


def charset_for_title(stations: Iterable[Station], title: str) -> str | None:
    """Return the character set override of the stations with this title, if they all have the same."""
    overrides = {station.charset for station in stations if station.has_title(title)}
    return overrides.pop() if len(overrides) == 1 else None


def _breadth(host: str) -> float:
    if host == ANY:
        return float("inf")
    network = _network(host)
    return network.num_addresses if network else 1.5  # After single addresses, which need no look-up.


@lru_cache(maxsize=4096)
def _network(host: str) -> Network | None:
    try:
        return ipaddress.ip_network(host, strict=False)
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def _resolve(name: str, _period: int) -> frozenset[str]:
    try:
        return frozenset(str(info[4][0]) for info in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM))
    except OSError:
        return frozenset()


def _parse_host(text: str) -> str:
    host = text.strip().removeprefix("[").removesuffix("]").lower()
    if host == ANY:
        return host
    if network := _network(host):
        return str(network.network_address if network.num_addresses == 1 else network)
    try:
        return parsing.host_name(host)
    except ValueError:
        raise ValueError(f"'{text}' is not an IP address, a range such as 10.1.0.0/16, a host name or *") from None


def _choices(value: object, known: Iterable[str]) -> tuple[str, ...]:
    names = map(str, value) if isinstance(value, list | tuple) else parsing.words(str(value))
    return tuple(map(parsing.one_of(*known), names))


def _rights(value: object) -> tuple[Right, ...]:
    names = _choices(value, [*Right, "default"])
    return tuple(right for right in Right if right in names or ("default" in names and right in DEFAULT_RIGHTS))
