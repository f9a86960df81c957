"""The appliance's data disk."""

from appliance.operator.site import Site
from appliance.operator.table import CONFIRM, Access, argument, command


def disk_names(site: Site) -> list[str]:
    return [disk["name"] for disk in site.ask_system("disks")["disks"]]


@command("disk list", access=Access.LOOK)
def disk_list(site: Site) -> object:
    """Show the disks, what they hold, and which has the images or a volume."""
    return site.ask_system("disks")


@command(
    "disk format",
    argument("names", "one disk, or two for a mirror", metavar="DISK", nargs="+", suggest=disk_names),
    CONFIRM,
    examples=["sdb", "sdb sdc"],
)
def disk_format(site: Site, names: list[str], confirm: str) -> object:
    """Start an empty archive on a disk."""
    site.ask_system("format", names=names, confirm=confirm)
    return disk_list(site)


@command(
    "disk add",
    argument("name", "its name in `disk list`", metavar="DISK", suggest=disk_names),
    CONFIRM,
    examples=["sdc"],
)
def disk_add(site: Site, name: str, confirm: str) -> object:
    """Rebuild a degraded mirror onto a disk. A blank one is taken without this."""
    site.ask_system("add_member", name=name, confirm=confirm)
    return disk_list(site)


@command("disk repair", CONFIRM, examples=["", "--confirm repair"])
def disk_repair(site: Site, confirm: str) -> str:
    """Check and repair the data disk's file system."""
    site.ask_system("repair", confirm=confirm)
    return "The file system is sound. Run `verify` to check the images."


@command("wipe", CONFIRM, examples=["", '--confirm "wipe all images"'])
def wipe(site: Site, confirm: str) -> str:
    """Delete every image, and keep the settings."""
    site.ask_system("wipe", confirm=confirm)
    return "The archive is empty."
