"""Commands that edit the station table, and diagnose connections with stations."""

import time
from collections.abc import Callable
from typing import Any

from appliance import confirmation
from appliance.daemon import control
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError
from appliance.operator.commands.jobs import destination
from appliance.operator.commands.routes import attribute_condition, single_conditions
from appliance.operator.context import CommandContext
from appliance.operator.effects import changes, destinations
from appliance.operator.present import short_time
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings import parsing
from appliance.settings.data_directory.refusals import Refusals
from appliance.settings.rules import rule_conditions
from appliance.settings.rules.rule_conditions import Subject
from appliance.settings.stations import (
    ANY,
    DEFAULT_RIGHTS,
    NOTIFICATIONS,
    QueryModel,
    Right,
    Station,
    find_caller,
    same_title,
)
from appliance.settings.values import Settings

with deferred_imports():
    from appliance.encoding.dataset import charsets
    from appliance.wire import listeners, outbound

_PORT = argument(
    "port", "the port on which it receives, if it does", metavar="PORT", nargs="?", type=checked(parsing.port)
)


def _titles(context: CommandContext) -> list[str]:
    return [station.ae_title for station in context.settings.load().stations]


def _refused_titles(context: CommandContext) -> list[str]:
    return [one["ae_title"] for one in _refusals(context)]


def _callers(context: CommandContext) -> list[str]:
    return _titles(context) + _refused_titles(context)


_CALLER = argument("caller", "its AE title or its address", metavar="AE", suggest=_callers)
_WHICH = (
    argument("ae_title", "its AE title", metavar="AE", suggest=_titles),
    argument("host", "its host, if the title stands for several", metavar="HOST", nargs="?"),
)


_SWITCHES = {
    "tls": "speak only TLS with it, in both directions",
    "implicit_only": "use only implicit VR little endian with it",
    "get_without_role": "serve its C-GET although it negotiates no SCP role",
    "echo_first": "verify it with C-ECHO before each call",
    "commit": "after a send, ask it for storage commitment",
    "delete_committed": "put in the bin here what it has committed to",
    "forward_mpps": "pass on performed procedure steps to it",
    "notify_mpps": "notify it of each change to a performed procedure step",
    "worklist_source": "copy its worklist into ours",
    "span": "pass queries on to it, and add its answers to ours",
    "forward_moves": "retrieve what it holds as if it were ours",
}
_NONE = "none"


def _flag(field: str) -> str:
    return field.replace("_", "-")


def _or_none(parse: Callable[[str], int]) -> Callable[[str], object]:
    return checked(lambda text: _NONE if text.strip().lower() in (_NONE, "0") else parse(text))


_OPTIONS = (
    argument("--rights", f"some of {','.join(Right)}, or none; `default` is all but the last three", metavar="LIST"),
    argument(
        "--restrict",
        "let it see only the studies that match; all conditions must hold",
        metavar="KEYWORD=PATTERN",
        action="append",
        type=checked(attribute_condition),
    ),
    argument(
        "--max-pdu",
        "the largest PDU in either direction",
        metavar="BYTES",
        dest="max_pdu_bytes",
        type=_or_none(parsing.pdu_size),
    ),
    argument(
        "--charset", "read its text as this, such as 'ISO_IR 144' or cp1251, whatever it declares", metavar="NAME"
    ),
    argument("--worklist-charset", "answer its worklist queries in this, such as 'ISO_IR 100'", metavar="NAME"),
    argument(
        "--query-model",
        f"ask it only in this one of {', '.join(QueryModel)}",
        metavar="MODEL",
        choices=[*map(str, QueryModel), _NONE],
    ),
    argument("--notify", f"tell it some of {','.join(NOTIFICATIONS)}", metavar="LIST"),
    *(argument(f"--{_flag(field)}", meaning, action="store_true") for field, meaning in _SWITCHES.items()),
)


@command(
    "station add",
    argument("ae_title", "its AE title, or * for any", metavar="AE"),
    argument("host", "its address, a range such as 10.1.0.0/16, a host name, or * for any", metavar="HOST"),
    _PORT,
    *_OPTIONS,
    argument("--ask", "if the title is known, show what would change, and wait for --confirm", action="store_true"),
    CONFIRM,
    examples=["CT1 10.1.2.20", "VIEWER 10.1.2.30 104", "OLD_US 10.1.2.40 --rights echo,store --implicit-only"],
    brief=changes.brief,
    private="restrict",
)
def station_add(context: CommandContext, ask: bool = False, confirm: str = "", **record: Any) -> dict[str, object]:
    """Add a station, or replace the one with the same title and host and say what has changed."""
    restrict, before = _restriction(record.pop("restrict", None)), context.settings.load()
    station = Station.from_record(_options(record) | {"restrict": restrict})
    namesakes = [one for one in before.stations if one.has_title(station.ae_title)]
    old = next((one for one in namesakes if one.host == station.host), None)
    if not _confirm_deletion(before.settings, old, station, confirm) and ask and namesakes:
        _ask_before_adding(context, station, namesakes, confirm)
    result, notes = _describe(station), []
    if replaced := context.settings.put_station(station):
        found = changes.of_station(replaced, station)
        result |= {"replaced": True, "changes": [one.row() for one in found]}
        notes.append(f"it has replaced the earlier entry: {changes.summary(found)}" if found else "it was so already")
    elif namesakes:
        notes.append(_namesake_note(station, namesakes))
    return changes.noted(
        result, *notes, *rule_conditions.doubts(restrict.items()), *destinations.settle(context, before)
    )


def _ask_before_adding(context: CommandContext, station: Station, namesakes: list[Station], confirm: str) -> None:
    objects = [one.to_record() for one in (station, *namesakes)]
    if not (old := next((one for one in namesakes if one.host == station.host), None)):
        if not (station.port and any(one.port for one in namesakes)):  # That is refused.
            confirmation.require(confirm, "add", _namesake_note(station, namesakes), objects=objects)
    elif found := changes.of_station(old, station):
        needs = "" if station.port else destinations.needs(context, old)
        what = "; ".join(filter(None, [f"this replaces the station {old.ae_title} at {old.host}", needs]))
        confirmation.require(confirm, "replace", what, objects=objects, shown=[one.row() for one in found])


def _confirm_deletion(settings: Settings, old: Station | None, new: Station, confirm: str) -> bool:
    """Require confirmation if a station is to get `--delete-committed`, or another address with it.

    Returns whether it did. That question shows every change, so no other is needed.
    """
    if not new.delete_committed:
        return False
    if not new.commit:
        raise ApplianceError("--delete-committed needs --commit; give both, or turn both off")
    if new.has_title(settings.ae_title):
        raise ApplianceError("--delete-committed is not for a station with our own AE title, which may be ourselves")
    if old and old.commit and old.delete_committed and (old.host, old.port) == (new.host, new.port):
        return False
    what = (
        f"whatever is sent to {new.ae_title} at {new.host} and committed there will go to the bin here, and be erased "
        f"after {settings.bin_days} days"
    )
    shown = [one.row() for one in changes.of_station(old, new)] if old else []
    confirmation.require(confirm, "delete committed", what, objects=[new.to_record()], shown=shown)
    return True


def _namesake_note(station: Station, namesakes: list[Station]) -> str:
    hosts = " and ".join(one.host for one in namesakes)
    return (
        f"{station.ae_title} is also a station at {hosts}, which stays; each host has its own rights and options, "
        "and `station edit --host` moves a station instead"
    )


@command(
    "station edit",
    *_WHICH,
    argument("--host", "its new address, range or host name", metavar="HOST", dest="new_host"),
    argument("--port", "the port on which it receives, or none", metavar="PORT", type=_or_none(parsing.port)),
    *_OPTIONS,
    *(argument(f"--no-{_flag(field)}", f"turn --{_flag(field)} off", action="store_true") for field in _SWITCHES),
    argument("--no-restrict", "drop the conditions that it has", action="store_true"),
    CONFIRM,
    examples=["CT1 --host 10.1.2.21", "VIEWER --port 11112 --no-tls", "OLD_US --charset none"],
    brief=changes.brief,
    private="restrict",
)
def station_edit(
    context: CommandContext, ae_title: str, host: str | None, confirm: str = "", **named: Any
) -> dict[str, object]:
    """Change what is named of a station, and keep the rest. `none` clears a value."""
    if not any(named.values()):
        raise ApplianceError("name what is to change, as in --host or --port")
    restrict, keeps_restriction = _restriction(named.pop("restrict", None)), not named.pop("no_restrict", False)
    off = [field for field in _SWITCHES if named.pop(f"no_{field}", False)]
    for field in filter(named.get, off):
        raise ApplianceError(f"give either --{_flag(field)} or --no-{_flag(field)}")
    named["host"] = named.pop("new_host", None)
    values = _options({key: value for key, value in named.items() if value}) | dict.fromkeys(off, False)
    if str(values.get("rights")).strip().lower() == "default":
        values["rights"] = None  # So that it gains the services that an update adds.

    def edit(station: Station) -> Station:
        kept = dict(station.restrict) if keeps_restriction else {}
        return Station.from_record(station.to_record() | values | {"restrict": kept | restrict})

    before, old = context.settings.load(), _named(context, ae_title, host, "change")
    _confirm_deletion(before.settings, old, edit(old), confirm)
    if not edit(old).port and (needs := destinations.needs(context, old)):
        confirmation.require(confirm, "clear the port", needs, objects=[old.to_record()])
    old, new = context.settings.edit_station(old.ae_title, old.host, edit)
    found = changes.of_station(old, new)
    return changes.noted(
        _describe(new) | {"changes": [one.row() for one in found]},
        changes.summary(found) or "it was so already",
        *rule_conditions.doubts(restrict.items()),
        *destinations.settle(context, before),
    )


def _options(record: dict[str, Any]) -> dict[str, Any]:
    """The fields of a station's record, from what was typed."""
    cleared = ("port", "max_pdu_bytes", "charset", "worklist_charset", "query_model")
    record = record | {key: None for key in cleared if str(record.get(key)).strip().lower() == _NONE and key in record}
    for name in filter(None, (record.get("charset"), record.get("worklist_charset"))):
        if charsets.named(name) is charsets.DEFAULT:
            raise ApplianceError(
                f"'{name}' is neither a DICOM character set like 'ISO_IR 144' nor a code page like cp1251"
            )
    return record


def _restriction(typed: list[tuple[str, str]] | None) -> dict[str, str]:
    return dict(rule_conditions.read(single_conditions(typed), Subject.STUDY))


def _named(context: CommandContext, ae_title: str, host: str | None, purpose: str) -> Station:
    host = Station.from_record({"ae_title": ae_title, "host": host}).host if host else None
    return context.settings.station(ae_title.strip(), host, purpose)


@command("station remove", *_WHICH, CONFIRM, examples=["CT1"])
def station_remove(context: CommandContext, ae_title: str, host: str | None, confirm: str = "") -> dict[str, object]:
    """Remove a station. The rules and jobs that need it are suspended until it is added again."""
    station = _named(context, ae_title, host, "remove")
    if needs := destinations.needs(context, station):
        context.confirm_if_attended(confirm, "remove", needs, objects=[station.to_record()])
    before = context.settings.load()
    removed = context.settings.remove_station(station.ae_title, station.host)
    return changes.noted(_describe(removed), *destinations.settle(context, before))


@command("station show", *_WHICH, access=Access.READ, examples=["CT1"])
def station_show(context: CommandContext, ae_title: str, host: str | None) -> dict[str, object]:
    """Show all that is set for a station."""
    stations = context.settings.load().stations
    found = [one for one in stations if one.has_title(ae_title.strip()) and host in (None, one.host)]
    if not found:
        raise NotFoundError(f"there is no station {ae_title}; `station list` shows them")
    if len(found) > 1:
        raise ApplianceError(f"{ae_title} stands for several; name one of {', '.join(one.host for one in found)}")
    return found[0].to_record() | {"rights": _describe(found[0])["rights"]}


def _brief_stations(stations: list[dict[str, Any]]) -> object:
    return [one | {"rights": "default" if set(one["rights"]) == DEFAULT_RIGHTS else one["rights"]} for one in stations]


@command("station list", access=Access.READ, brief=_brief_stations)
def station_list(context: CommandContext) -> list[dict[str, object]]:
    """List the stations."""
    return [_describe(station) for station in context.settings.load().stations]


def _brief_refusals(refusals: list[dict[str, Any]]) -> object:
    return [
        {key: one[key] for key in ("ae_title", "address", "reason")} | {"last": short_time(one["last_seen"])[5:-3]}
        for one in refusals
    ]


@command("station refused", access=Access.READ, brief=_brief_refusals)
def station_refused(context: CommandContext) -> Any:
    """List the callers that were refused, newest first, with the reasons."""
    stations = context.settings.load().stations
    return [
        one | {"is_station": bool(find_caller(stations, one["ae_title"], one["address"]))} for one in _refusals(context)
    ]


@command("station why", _CALLER, access=Access.READ, examples=["CT1", "10.1.2.20"])
def station_why(context: CommandContext, caller: str) -> object:
    """Say why a caller was last refused, and what to do about it."""
    caller = caller.strip()
    for one in _refusals(context):
        if same_title(one["ae_title"], caller) or one["address"] == caller:
            return one
    raise ApplianceError(
        f"{caller} has not been refused. If `station trace` does not know it either, it has not reached us: "
        "check the address and port that it calls, and `ping` it"
    )


@command("station trace", _CALLER, access=Access.READ, examples=["CT1", "10.1.2.20"])
def station_trace(context: CommandContext, caller: str) -> object:
    """Show a caller's last negotiation: all that it proposed, and our answers."""
    return control.ask(context.directory.serve_socket, "trace", caller=caller.strip())


@command(
    "station adopt",
    argument("ae_title", "a title from `station refused`", metavar="AE", suggest=_refused_titles),
    _PORT,
    argument("--host", "which of its addresses, if it called from several", metavar="ADDR"),
    examples=["CT1", "VIEWER 104"],
)
def station_adopt(context: CommandContext, ae_title: str, port: int | None, host: str | None) -> dict[str, object]:
    """Add a refused caller as a station, at the address that it called from."""
    refused = [
        one
        for one in _refusals(context)
        if same_title(one["ae_title"], ae_title.strip()) and host in (None, one["address"])
    ]
    if not refused:
        raise ApplianceError(f"no caller {ae_title} was refused; let it call once, or see `station refused`")
    stations = context.settings.load().stations
    unknown = {one["address"]: one for one in refused if not find_caller(stations, one["ae_title"], one["address"])}
    if not unknown:
        raise ApplianceError(f"{ae_title} is a station already; it was refused because {refused[0]['reason']}")
    if len(unknown) > 1:
        raise ApplianceError(f"{ae_title} called from {', '.join(unknown)}; choose one with --host")
    ((address, caller),) = unknown.items()
    if caller["ae_title"] == ANY:
        raise ApplianceError(f"the title * would admit every caller at {address}; if you mean that, use `station add`")
    return station_add(context, ae_title=caller["ae_title"], host=address, port=port)


@command(
    "station echo",
    argument("ae_title", "the station's AE title", metavar="AE", suggest=_titles),
    access=Access.READ,
    examples=["VIEWER"],
)
def station_echo(context: CommandContext, ae_title: str) -> dict[str, object]:
    """Verify a station with C-ECHO."""
    station = destination(context, ae_title)
    address, started = listeners.describe(station.host, station.port), time.monotonic()
    try:
        outbound.echo(station, context.settings.load().settings)
    except outbound.CallError as error:
        raise ApplianceError(f"{station.ae_title} at {address}: {error}") from None
    elapsed_ms = round(1000 * (time.monotonic() - started))
    return {"ae_title": station.ae_title, "address": address, "echo": "success", "elapsed_ms": elapsed_ms}


def _refusals(context: CommandContext) -> Any:
    return context.ask_serve("refusals", otherwise=None) or Refusals(context.directory.refusals).newest_first()


def _describe(station: Station) -> dict[str, object]:
    restrict = "+".join(f"{keyword}:{pattern}" for keyword, pattern in station.restrict)
    record = station.to_record() | {"notify": "+".join(station.notify), "restrict": restrict}
    options = [
        key.removesuffix("_bytes").replace("_", "-") + ("" if value is True else f"={value}")
        for key, value in record.items()
        if value and key not in ("ae_title", "host", "port", "rights")
    ]
    return {
        "ae_title": station.ae_title,
        "host": station.host,
        "port": station.port,
        "rights": [right.value for right in Right if right in station.granted],
        "options": options,
    }
