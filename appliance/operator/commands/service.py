"""Run the DICOM service, and look into it."""

import logging
import os
from typing import Any

from appliance.daemon import control, logs
from appliance.deferred import deferred_imports
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings import parsing
from appliance.system import updates

with deferred_imports():
    from appliance.daemon import serve as daemon_serve
    from appliance.wire import listeners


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
    argument(
        "--tls-port",
        "the port for DICOM over TLS, or 0 for none (default: the setting tls_port)",
        metavar="N",
        type=checked(parsing.whole_number(0, 65535)),
    ),
    argument(
        "--web-port",
        "the HTTPS port for pages, DICOMweb and metrics, or 0 for none (default: the setting web_port)",
        metavar="N",
        type=checked(parsing.whole_number(0, 65535)),
    ),
    access=Access.PROCESS,
    examples=["--bind 127.0.0.1 --port 11112"],
)
def serve(
    context: CommandContext, bind: str | None, port: list[int] | None, tls_port: int | None, web_port: int | None
) -> None:
    """Run the archive."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Or importing numpy starts a spinning thread for each core.
    logs.set_up(logging.INFO)
    if not updates.is_appliance():
        logs.copy_to(context.directory.log)
    daemon_serve.serve(context.directory, bind, port or listeners.DEFAULT_PORTS, tls_port, web_port)


def _brief(associations: list[dict[str, Any]]) -> object:
    return [{key: value for key, value in one.items() if key not in ("port", "tls", "began")} for one in associations]


@command("association list", access=Access.READ, brief=_brief)
def association_list(context: CommandContext) -> object:
    """List the open associations."""
    return context.ask_serve("associations", otherwise=[])


@command(
    "association abort", argument("number", "its id in `association list`", metavar="ID", type=int), examples=["7"]
)
def association_abort(context: CommandContext, number: int) -> object:
    """Abort an association, and any move that it asked for."""
    return control.ask(context.directory.serve_socket, "abort", number=number)
