"""The appliance as a machine: its privileged process, its state and its presets."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from appliance.daemon import control, logs
from appliance.daemon.system import SOCKET, run_system
from appliance.errors import ApplianceError
from appliance.operator.table import Site, argument, command
from appliance.system import provisioning

CONFIRM = argument("--confirm", "the words that the command asks for when run without", metavar="WORDS", default="")

# `system` answers in turn, and checking a large disk takes hours.
_PATIENCE_S = 24 * 3600


def ask_system(request: str, **arguments: object) -> Any:
    try:
        return control.ask(SOCKET, request, timeout_s=_PATIENCE_S, **arguments)
    except control.NotRunningError:
        raise ApplianceError("`system` is not running; this command works only on the appliance image") from None


@command("system")
def system(site: Site) -> None:
    """Run the appliance's privileged process: disks, updates and presets."""
    logs.set_up(logging.INFO)
    run_system(site.directory)


@command("machine")
def machine(site: Site) -> object:
    """Show the appliance's version, addresses, services and identity."""
    return ask_system("machine")


@command("reboot")
def reboot(site: Site) -> str:
    """Restart the appliance."""
    ask_system("reboot")
    return "Restarting."


@command("factory-reset", CONFIRM)
def factory_reset(site: Site, confirm: str) -> str:
    """Clear the settings, stations and password, keep the images, and restart."""
    ask_system("factory_reset", confirm=confirm)
    return "Restarting."


@command("provisioning check", argument("file", "the provisioning file", metavar="FILE", type=Path))
def provisioning_check(site: Site, file: Path) -> dict[str, object]:
    """Show what a provisioning file would preset, or what is wrong with it."""
    presets = provisioning.read(file)
    return {
        "password": presets.password is not None,
        **asdict(presets.network),
        **presets.settings,
        "stations": [{"ae_title": one.ae_title, "host": one.host, "port": one.port} for one in presets.stations],
    }
