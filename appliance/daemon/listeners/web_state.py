"""Find out the web server's state and port from another process."""

from contextlib import suppress
from typing import Any

from appliance.daemon import control
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.ports import GivenPorts
from appliance.settings.values import Settings
from appliance.wire.listeners import DEFAULT_PORTS


def clash(port: int, settings: Settings) -> str | None:
    """Return why the web server may not use this port, or None if it may.

    On the appliance it could otherwise take a DICOM port before `serve` does.
    """
    if port and port in (*DEFAULT_PORTS, settings.extra_port, settings.tls_port):
        return f"port {port} is for DICOM; choose another with `web enable --port`"
    return None


def web_state(directory: DataDirectory, settings: SettingsFile) -> dict[str, Any]:
    """Return the web server's wanted port (0 if off), whether --web-port fixes it, its addresses and any fault."""
    port = (values := settings.settings_or_defaults()).web_port
    state = {"port": port, "is_fixed": False, "listening": [], "fault": clash(port, values)}
    with suppress(ApplianceError):  # On a host, `serve` knows better: it may have --web-port.
        state |= control.ask(directory.serve_socket, "web_port", timeout_s=2)
    if state["port"] and not state["fault"]:
        try:
            state |= control.ask(directory.web_socket, "state")
        except ApplianceError as error:
            state["fault"] = str(error)
    return state


def given_ports(directory: DataDirectory) -> GivenPorts | None:
    """The ports that a running `serve` has from its command line."""
    with suppress(ApplianceError, OSError, KeyError):  # An earlier version's `serve` does not tell.
        answer = control.ask(directory.serve_socket, "web_port", timeout_s=2)["given_ports"]
        return GivenPorts(tuple(answer["plain"]), answer["tls"], answer["web"])
    return None
