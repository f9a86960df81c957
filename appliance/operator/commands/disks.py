"""Commands that list disks, and format, mirror, repair, import and wipe the data disk."""

import os
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.table import CONFIRM, Access, FindingsError, argument, command
from appliance.settings.data_directory import label
from appliance.settings.data_directory.disk_stamp import DiskStamp
from appliance.settings.partitions import DEFAULT
from appliance.system import updates
from appliance.system.archive_disk import holdings

with deferred_imports():
    from appliance.archive.intake import other_disk


def disk_names(context: CommandContext) -> list[str]:
    return [disk["name"] for disk in context.ask_system("disks")["disks"]]


@command("disk list", access=Access.READ)
def disk_list(context: CommandContext) -> object:
    """Show the disks, what they hold, and which has the images or a volume."""
    return context.ask_system("disks")


@command(
    "disk format",
    argument("names", "one disk, or two for a mirror", metavar="DISK", nargs="+", suggest=disk_names),
    CONFIRM,
    examples=["sdb", "sdb sdc"],
)
def disk_format(context: CommandContext, names: list[str], confirm: str) -> object:
    """Start an empty archive on a disk."""
    context.ask_system("format", names=names, confirm=confirm)
    return disk_list(context)


@command(
    "disk add",
    argument("name", "its name in `disk list`", metavar="DISK", suggest=disk_names),
    CONFIRM,
    examples=["sdc"],
)
def disk_add(context: CommandContext, name: str, confirm: str) -> object:
    """Rebuild a degraded mirror onto a disk. A blank one is taken without this."""
    context.ask_system("add_member", name=name, confirm=confirm)
    return disk_list(context)


@command(
    "disk accept",
    argument("name", "its name in `disk list`; on a host, `online`", metavar="DISK", suggest=disk_names),
    CONFIRM,
    examples=["sdb", 'sdb --confirm "accept sdb"'],
)
def disk_accept(context: CommandContext, name: str, confirm: str) -> object:
    """Go on with a data disk that is, or may be, out of date, because the current one is lost."""
    if not updates.is_appliance():
        return _accept_on_host(context, name, confirm)
    context.ask_system("accept_disk", name=name, confirm=confirm)
    return disk_list(context)


def _accept_on_host(context: CommandContext, name: str, confirm: str) -> str:
    stamp, disk = DiskStamp(context.directory), context.directory.online
    if name != disk.name:
        raise ApplianceError(f"on a host the data disk is {disk}; use `disk accept {disk.name}`")
    if not stamp.is_behind():
        raise ApplianceError(f"{disk} is not out of date")
    held = holdings.of(disk)
    consequence = (
        f"the archive would go on from {disk} with its {held}. What was stored, corrected or deleted without that disk "
        "is missing until `disk import` or `volume scan` takes it in"
    )
    confirmation.require(confirm, f"accept {name}", consequence, objects=held.newest)
    stamp.accept()
    return f"The archive goes on from {disk}."


@command(
    "disk import",
    argument("name", "its name in `disk list`; on a host, where it is mounted", metavar="DISK", suggest=disk_names),
    examples=["sdc"],
)
def disk_import(context: CommandContext, name: str) -> object:
    """Take in the images and corrections that only another data disk has, in every partition."""
    if not updates.is_appliance() and not context.confined:
        return import_partitions(context, _other_disk_on_host(context, name))
    top = Path(context.ask_system("borrow_disk", name=name, pid=os.getpid()))
    try:
        report = import_partitions(context, top)
    except BaseException:
        with suppress(ApplianceError):  # The first failure is the one to tell.
            context.ask_system("return_disk", pid=os.getpid(), is_taken_in=False)
        raise
    context.ask_system("return_disk", pid=os.getpid(), is_taken_in=True)
    return report


def _other_disk_on_host(context: CommandContext, name: str) -> Path:
    if not label.read_label(top := Path(name)):
        raise ApplianceError(f"{name} holds no archive; name the folder that has {label.LABEL_NAME} and partitions")
    if top.samefile(context.directory.online):
        raise ApplianceError(f"{name} is the data disk; name the other one")
    return top


def import_partitions(context: CommandContext, top: Path) -> dict[str, object]:
    """Import every partition of the data disk that is mounted at `top`.

    Raises FindingsError if anything is left out.
    """
    titles, rows, failed = context.settings.load().titles, [], []
    for folder in sorted(holdings.partitions(top), key=lambda folder: folder.name != DEFAULT):
        if title := titles.get(folder.name):
            with replace(context, partition=folder.name).storage() as storage:
                row = asdict(other_disk.take_in(storage, folder, context.dialog.progress))
            failed += [f"{title}: {text}" for text in row.pop("failed")]
            rows.append({"partition": title, **row})
        elif holdings.images_since_parting(folder, context.directory.online / folder.relative_to(top)):
            failed.append(f"no partition has the folder {folder.name}; use `partition add AE --folder {folder.name}`")
    report: dict[str, object] = {"partitions": rows, "failed": failed}
    if failed:
        raise FindingsError("not everything was taken in, so keep that disk; the report says why", report)
    return report


@command("disk repair", CONFIRM, examples=["", "--confirm repair"])
def disk_repair(context: CommandContext, confirm: str) -> str:
    """Check and repair the data disk's file system."""
    context.ask_system("repair", confirm=confirm)
    return "The file system is sound. Run `verify` to check the images."


@command("wipe", CONFIRM, examples=["", '--confirm "wipe all images"'])
def wipe(context: CommandContext, confirm: str) -> str:
    """Delete every image, and keep the settings."""
    context.ask_system("wipe", confirm=confirm)
    return "The archive is empty."
