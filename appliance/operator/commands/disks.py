"""The appliance's data disk."""

from appliance.operator.commands.machine import CONFIRM, ask_system
from appliance.operator.table import Site, argument, command


@command("disk list")
def disk_list(site: Site) -> object:
    """Show the disks, what they hold, and which has the images."""
    return ask_system("disks")


@command("disk format", argument("names", "one disk, or two for a mirror", metavar="DISK", nargs="+"), CONFIRM)
def disk_format(site: Site, names: list[str], confirm: str) -> object:
    """Start an empty archive on a disk."""
    ask_system("format", names=names, confirm=confirm)
    return disk_list(site)


@command("disk add", argument("name", "its name in `disk list`", metavar="DISK"), CONFIRM)
def disk_add(site: Site, name: str, confirm: str) -> object:
    """Rebuild a degraded mirror onto a disk. A blank one is taken without this."""
    ask_system("add_member", name=name, confirm=confirm)
    return disk_list(site)


@command("disk repair", CONFIRM)
def disk_repair(site: Site, confirm: str) -> str:
    """Check and repair the data disk's file system."""
    ask_system("repair", confirm=confirm)
    return "The file system is sound. Run `verify` to check the images."


@command("wipe", CONFIRM)
def wipe(site: Site, confirm: str) -> str:
    """Delete every image, and keep the settings."""
    ask_system("wipe", confirm=confirm)
    return "The archive is empty."
