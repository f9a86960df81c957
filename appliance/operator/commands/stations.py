"""Keep the station table."""

import time
from typing import Any

from appliance.errors import ApplianceError
from appliance.operator.commands.service import ask_serve
from appliance.operator.table import Site, argument, checked, command
from appliance.settings import parsing
from appliance.settings.refusals import Refusals
from appliance.settings.stations import ANY, Right, Station, find_caller, find_destination, same_title

_PORT = argument(
    "port", "the port on which it receives, if it does", metavar="PORT", nargs="?", type=checked(parsing.port)
)


@command(
    "station add",
    argument("ae_title", "its AE title, or * for any", metavar="AE"),
    argument("host", "its address, a range such as 10.1.0.0/16, a host name, or * for any", metavar="HOST"),
    _PORT,
    argument("--rights", f"some of {','.join(Right)}, or none (default: all of these)", metavar="LIST"),
    argument("--implicit-only", "use only implicit VR little endian with it", action="store_true"),
    argument(
        "--max-pdu",
        "the largest PDU in either direction",
        metavar="BYTES",
        dest="max_pdu_bytes",
        type=checked(parsing.pdu_size),
    ),
    argument(
        "--charset", "read its text as this, such as 'ISO_IR 144' or cp1251, whatever it declares", metavar="NAME"
    ),
    argument("--get-without-role", "serve its C-GET although it negotiates no SCP role", action="store_true"),
)
def station_add(site: Site, **record: Any) -> dict[str, object]:
    """Add a station, or replace the one with the same title and host."""
    if record.get("charset") is not None:
        from appliance.encoding import charsets

        if charsets.named(record["charset"]) is charsets.DEFAULT:
            raise ApplianceError(
                f"'{record['charset']}' is neither a DICOM character set like 'ISO_IR 144' nor a code page like cp1251"
            )
    station = Station.from_record(record)
    site.settings.add_station(station)
    return _describe(station)


@command(
    "station remove",
    argument("ae_title", "its AE title", metavar="AE"),
    argument("host", "its host, if the title stands for several", metavar="HOST", nargs="?"),
)
def station_remove(site: Site, ae_title: str, host: str | None) -> dict[str, object]:
    """Remove a station."""
    if host:
        host = Station.from_record({"ae_title": ae_title, "host": host}).host
    return _describe(site.settings.remove_station(ae_title.strip(), host))


@command("station list")
def station_list(site: Site) -> list[dict[str, object]]:
    """List the stations."""
    return [_describe(station) for station in site.settings.load().stations]


@command("station refused")
def station_refused(site: Site) -> Any:
    """List the callers that were refused, newest first, with the reasons."""
    return ask_serve(site, "refusals", otherwise=None) or Refusals(site.directory.refusals).newest_first()


@command(
    "station adopt",
    argument("ae_title", "a title from `station refused`", metavar="AE"),
    _PORT,
    argument("--host", "which of its addresses, if it called from several", metavar="ADDR"),
)
def station_adopt(site: Site, ae_title: str, port: int | None, host: str | None) -> dict[str, object]:
    """Add a refused caller as a station, at the address that it called from."""
    refused = [
        one
        for one in station_refused(site)
        if same_title(one["ae_title"], ae_title.strip()) and host in (None, one["address"])
    ]
    if not refused:
        raise ApplianceError(f"no caller {ae_title} was refused; let it call once, or see `station refused`")
    stations = site.settings.load().stations
    unknown = {one["address"]: one for one in refused if not find_caller(stations, one["ae_title"], one["address"])}
    if not unknown:
        raise ApplianceError(f"{ae_title} is a station already; it was refused because {refused[0]['reason']}")
    if len(unknown) > 1:
        raise ApplianceError(f"{ae_title} called from {', '.join(unknown)}; choose one with --host")
    ((address, caller),) = unknown.items()
    if caller["ae_title"] == ANY:
        raise ApplianceError(f"the title * would admit every caller at {address}; if you mean that, use `station add`")
    return station_add(site, ae_title=caller["ae_title"], host=address, port=port)


@command("station echo", argument("ae_title", "the station's AE title", metavar="AE"))
def station_echo(site: Site, ae_title: str) -> dict[str, object]:
    """Verify a station with C-ECHO."""
    from appliance.wire import listeners, outbound

    configuration = site.settings.load()
    if not (station := find_destination(configuration.stations, ae_title.strip())):
        raise ApplianceError(f"no station {ae_title} has a port to call; add it with `station add AE HOST PORT`")
    address, started = listeners.describe(station.host, station.port), time.monotonic()
    try:
        outbound.echo(station, configuration.settings)
    except outbound.CallError as error:
        raise ApplianceError(f"{station.ae_title} at {address}: {error}") from None
    elapsed_ms = round(1000 * (time.monotonic() - started))
    return {"ae_title": station.ae_title, "address": address, "echo": "success", "elapsed_ms": elapsed_ms}


def _describe(station: Station) -> dict[str, object]:
    options = [
        "implicit-only" if station.implicit_only else "",
        f"max-pdu={station.max_pdu_bytes}" if station.max_pdu_bytes else "",
        f"charset={station.charset}" if station.charset else "",
        "get-without-role" if station.get_without_role else "",
    ]
    return {
        "ae_title": station.ae_title,
        "host": station.host,
        "port": station.port,
        "rights": [right.value for right in Right if right in station.granted],
        "options": list(filter(None, options)),
    }
