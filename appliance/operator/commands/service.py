"""Run the DICOM service, and look into it."""

import logging
import sqlite3
from typing import Any

from appliance import __version__
from appliance.daemon import control, logs
from appliance.operator.table import Site, argument, checked, command
from appliance.settings import parsing


@command(
    "serve",
    argument("--bind", "the address to listen on (default: all, IPv4 and IPv6)", metavar="ADDR"),
    argument(
        "--port",
        "a port to listen on; may be repeated (default: 104 and 4006)",
        metavar="N",
        action="append",
        type=checked(parsing.whole_number(0, 65535)),
    ),
)
def serve(site: Site, bind: str | None, port: list[int] | None) -> None:
    """Run the archive."""
    from appliance.daemon.serve import serve
    from appliance.wire.listeners import DEFAULT_PORTS

    logs.set_up(logging.INFO)
    serve(site.directory, bind, port or DEFAULT_PORTS)


@command("status")
def status(site: Site) -> dict[str, object]:
    """Show the service, the gate, the space and what is stored."""
    listening = ask_serve(site, "listening", otherwise=[])
    return {
        "version": __version__,
        "ae_title": site.settings.load().settings.ae_title,
        "serving": bool(listening),
        "listening": listening,
        "associations": len(ask_serve(site, "associations", otherwise=[])),
        "data": str(site.directory.path),
        **_holdings(site),
    }


@command("association list")
def association_list(site: Site) -> object:
    """List the open associations."""
    return ask_serve(site, "associations", otherwise=[])


@command("association abort", argument("number", "its id in `association list`", metavar="ID", type=int))
def association_abort(site: Site, number: int) -> object:
    """Abort an association, and any move that it asked for."""
    return control.ask(site.directory.serve_socket, "abort", number=number)


def ask_serve(site: Site, request: str, *, otherwise: Any) -> Any:
    try:
        return control.ask(site.directory.serve_socket, request)
    except control.NotRunningError:
        return otherwise


def _holdings(site: Site) -> dict[str, object]:
    from appliance.archive import hierarchy, index
    from appliance.archive.online import MB, UnavailableError

    with site.volume() as volume:
        closed = volume.gate()
        gate = {"gate": "closed" if closed else "open", "gate_reason": closed}
        try:
            with volume.partition().reading() as db:
                totals, space = index.totals(db), volume.space()
                return gate | {
                    "index": "ok",
                    "free_mb": space.free_mb,
                    "total_mb": space.total_mb,
                    "stored_mb": round(totals.bytes / MB),
                    "studies": index.count_studies(db),
                    "instances": totals.instances,
                    "identity_conflicts": sum(1 for _ in hierarchy.conflicts(db)),
                }
        except (UnavailableError, sqlite3.Error) as error:
            return gate | {"index": str(error)}
