"""Commands for the machine itself: its privileged process, state, power, factory reset and provisioning file."""

import logging
from contextlib import closing
from dataclasses import asdict

from appliance import confirmation
from appliance.daemon import logs
from appliance.deferred import deferred_imports
from appliance.operator import files
from appliance.operator.context import CommandContext
from appliance.operator.table import CONFIRM, Access, argument, command
from appliance.system import provisioning

with deferred_imports():
    from appliance.daemon import system as daemon_system
    from appliance.operator.panel import loop


@command("system", access=Access.PROCESS)
def system(context: CommandContext) -> None:
    """Run the appliance's privileged process: disks, network, health, panel and updates."""
    logs.set_up(logging.INFO)
    with closing(loop.Panel(context.directory)) as panel:
        daemon_system.run_system(context.directory, panel.run)


@command("machine", access=Access.READ)
def machine(context: CommandContext) -> object:
    """Show the appliance's version, addresses, services and identity."""
    return context.ask_system("machine")


@command("reboot")
def reboot(context: CommandContext) -> str:
    """Restart the appliance."""
    context.ask_system("reboot")
    return "Restarting."


@command("poweroff", CONFIRM, examples=["", '--confirm "power off"'])
def poweroff(context: CommandContext, confirm: str) -> str:
    """Shut the appliance down."""
    confirmation.require(confirm, "power off", "the archive stays off until someone presses its power button")
    context.ask_system("power_off")
    return "Shutting down."


@command("factory-reset", CONFIRM, examples=["", '--confirm "reset settings"'])
def factory_reset(context: CommandContext, confirm: str) -> str:
    """Clear settings, stations, network and accounts, keep the images, and restart."""
    context.ask_system("factory_reset", confirm=confirm)
    return "Restarting."


@command(
    "provisioning check",
    argument("name", "the provisioning file", metavar="FILE"),
    files.USB,
    access=Access.READ,
    examples=["appliance.toml"],
)
def provisioning_check(context: CommandContext, name: str, usb: bool) -> dict[str, object]:
    """Show what a provisioning file would preset, or what is wrong with it."""
    presets = provisioning.parse(name, files.read(context, name, provisioning.MAX_FILE_BYTES, usb=usb))
    return {
        "password": presets.password is not None,
        **asdict(presets.network),
        **presets.settings,
        "stations": [{"ae_title": one.ae_title, "host": one.host, "port": one.port} for one in presets.stations],
    }
