"""Update the appliance's software."""

from appliance.operator.commands.machine import ask_system
from appliance.operator.table import Site, argument, command


@command("update status")
def update_status(site: Site) -> object:
    """Show the version in each slot, the running one first."""
    return ask_system("slots")


@command("update install", argument("file", "a bundle's name on the volume labelled APPLIANCE", metavar="FILE"))
def update_install(site: Site, file: str) -> str:
    """Check a signed update and write it to the other slot."""
    ask_system("install", file=file)
    return "Installed. It starts after `reboot`; if it does not work, this version comes back by itself."


@command("update rollback")
def update_rollback(site: Site) -> object:
    """Go back to the other slot at the next `reboot`, or call off an update that has not started."""
    ask_system("roll_back")
    return update_status(site)
