"""Update the appliance's software."""

from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, command
from appliance.system.storage.service_volume import check_name


@command("update status", access=Access.READ)
def update_status(context: CommandContext) -> object:
    """Show the version in each slot, the running one first."""
    return context.ask_system("slots")


@command(
    "update install", argument("file", "a bundle's name on the USB stick", metavar="FILE"), examples=["appliance.raucb"]
)
def update_install(context: CommandContext, file: str) -> str:
    """Check a signed update and write it to the other slot."""
    if context.confined:
        check_name(file)
    context.ask_system("install", file=file)
    return "Installed. It starts after `reboot`; if it does not work, this version comes back by itself."


@command("update rollback")
def update_rollback(context: CommandContext) -> object:
    """Go back to the other slot at the next `reboot`, or call off an update that has not started."""
    context.ask_system("roll_back")
    return update_status(context)
