"""Commands that attach disks and NFS exports to the appliance as volumes, and eject the disks."""

from pathlib import Path

from appliance.errors import ApplianceError
from appliance.operator.commands import volumes
from appliance.operator.commands.disks import disk_names
from appliance.operator.context import CommandContext
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings.volumes import volume_name


def _known_as(context: CommandContext, name: str) -> str | None:
    """Return an existing volume's name as the settings spell it, or None.

    The case of a volume's name does not matter, but that of its mount point does.
    """
    return next((entry.name for entry in context.settings.current().volumes if entry.has_name(name)), None)


def _mounted_disks(context: CommandContext) -> list[str]:
    return [
        one["volume"] for one in context.ask_system("disks")["attached"] if one["mounted"] and one["source"] == "disk"
    ]


@command(
    "volume attach",
    argument("name", "what to call the volume; write it on the disk", metavar="NAME", type=checked(volume_name)),
    argument("source", "a disk from `disk list`, or an NFS export as HOST:/path", metavar="SOURCE", suggest=disk_names),
    argument("--offline", "it will be kept on a shelf", action="store_true"),
    CONFIRM,
    examples=["SHELF1 sdc --offline", "NAS nas.example.org:/export/dicom"],
)
def volume_attach(context: CommandContext, name: str, source: str, offline: bool, confirm: str) -> object:
    """Mount a disk or an NFS export on the appliance, and add it as a volume."""
    known = _known_as(context, name)
    name = known or name
    if ":" in source:
        path = context.ask_system("attach_export", name=name, source=source)
    else:
        path = context.ask_system("attach_disk", name=name, source=source, confirm=confirm, known=bool(known))
    try:
        return volumes.add_folder(context, name, Path(path), offline=offline)
    except (ApplianceError, OSError):
        context.ask_system("take_back", name=name)
        raise


@command(
    "volume eject",
    argument("name", "the volume", metavar="NAME", type=checked(volume_name), suggest=_mounted_disks),
    access=Access.ACT,
    examples=["SHELF1"],
)
def volume_eject(context: CommandContext, name: str) -> str:
    """Finish writing a volume's disk and unmount it, so that it can be pulled."""
    name, remark = _known_as(context, name) or name, ""
    try:
        if name in _mounted_disks(context):
            volumes.tidy(context, name)
    except (ApplianceError, OSError) as error:
        remark = f" Its DICOMDIR may be out of date: {error}."  # A failing disk has to come out all the more.
    disk = context.ask_system("eject", name=name)
    return f"{name} is {disk['name']} (serial {disk['serial'] or 'unknown'}), which can be pulled now.{remark}"
