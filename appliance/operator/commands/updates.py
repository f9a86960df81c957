"""Update the appliance's software."""

from appliance.operator.site import Site
from appliance.operator.table import Access, argument, command
from appliance.system.storage.service_volume import check_name


@command("update status", access=Access.LOOK)
def update_status(site: Site) -> object:
    """Show the version in each slot, the running one first."""
    return site.ask_system("slots")


@command(
    "update install", argument("file", "a bundle's name on the USB stick", metavar="FILE"), examples=["appliance.raucb"]
)
def update_install(site: Site, file: str) -> str:
    """Check a signed update and write it to the other slot."""
    if site.confined:
        check_name(file)
    site.ask_system("install", file=file)
    return "Installed. It starts after `reboot`; if it does not work, this version comes back by itself."


@command("update rollback")
def update_rollback(site: Site) -> object:
    """Go back to the other slot at the next `reboot`, or call off an update that has not started."""
    site.ask_system("roll_back")
    return update_status(site)
