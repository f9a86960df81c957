"""Settings backups, and the files that are kept on the appliance."""

import json
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from appliance import __version__, clock, durable
from appliance.errors import ApplianceError
from appliance.operator import files
from appliance.operator.commands.network import change_plan
from appliance.operator.context import CommandContext
from appliance.operator.effects import destinations, restoring
from appliance.operator.table import CONFIRM, Access, argument, command
from appliance.settings.data_directory.label import check_format, directory_format
from appliance.settings.tables import MAX_FILE_BYTES, Tables, check_tables, parse_json
from appliance.system import updates
from appliance.system.network.plan import Plan
from appliance.system.storage.service_volume import check_name

_KIND = "dicom-appliance settings"
_SAVED = argument("name", "its name in `file list`", metavar="FILE", suggest=files.saved_names)


@command(
    "settings backup",
    argument("name", "the file to write", metavar="FILE"),
    files.USB,
    examples=["pacs-1.json --usb"],
)
def settings_backup(context: CommandContext, name: str, usb: bool) -> str:
    """Save the settings, the stations and the network. No password is among them."""
    backup = {
        "kind": _KIND,
        "format": directory_format(context.directory.path),
        "made": clock.now(),
        "version": __version__,
        "tables": context.settings.tables(),
        "network": context.ask_system("plan") if updates.is_appliance() else None,
    }
    return f"Saved as {files.write(context, name, json.dumps(backup, indent=2).encode(), usb=usb)}."


@command(
    "settings restore",
    argument("name", "a file from `settings backup`", metavar="FILE", suggest=files.saved_names),
    files.USB,
    argument("--keep-network", "leave the network as it is", action="store_true"),
    CONFIRM,
    examples=["pacs-1.json --usb"],
)
def settings_restore(context: CommandContext, name: str, usb: bool, keep_network: bool, confirm: str) -> str:
    """Replace the settings, the stations and the network with those of a backup."""
    tables, plan = _read_backup(context, name, files.read(context, name, MAX_FILE_BYTES, usb=usb))
    if keep_network or not updates.is_appliance():
        plan = None
    consequence = f"this replaces all settings and stations{' and the network' * bool(plan)}"
    notes = restoring.confirm_restore(context, tables, confirm, consequence)
    if plan:
        change_plan(context, lambda _: plan)  # The last step that can find fault with the file.
    before = restoring.present(context)
    notes += context.settings.restore(tables)
    for partition, earlier in before.items():
        notes += destinations.settle_jobs(replace(context, partition=partition), earlier)
    done = f"The settings and stations are restored{', and the network is on trial' * bool(plan)}."
    return f"{done} Note: {'; '.join(notes)}." if notes else done


@command("file list", files.USB, access=Access.READ, examples=["--usb"])
def file_list(context: CommandContext, usb: bool) -> object:
    """List the files that were saved at the console, or those on the USB stick."""
    if usb:
        return [{"name": name} for name in context.ask_system("usb_names")]
    found = {name: (files.folder(context) / name).stat() for name in files.saved_names(context)}
    return [
        {"name": name, "bytes": stat.st_size, "saved": f"{datetime.fromtimestamp(stat.st_mtime):%F %R}"}
        for name, stat in found.items()
    ]


@command("file copy", _SAVED, examples=["support.tar.gz"])
def file_copy(context: CommandContext, name: str) -> str:
    """Copy a saved file to the USB stick."""
    return f"Copied as {files.write(context, name, _saved(context, name).read_bytes(), usb=True)}."


@command("file remove", _SAVED, examples=["support.tar.gz"])
def file_remove(context: CommandContext, name: str) -> str:
    """Remove a saved file."""
    durable.remove(_saved(context, name))
    return f"{name} is removed."


def _saved(context: CommandContext, name: str) -> Path:
    if not (path := files.folder(context) / check_name(name)).exists():
        raise ApplianceError(f"there is no saved file {name}; `file list` shows them")
    return path


def _read_backup(context: CommandContext, name: str, content: bytes) -> tuple[Tables, Plan | None]:
    try:
        backup = parse_json(content)
        if not isinstance(backup, dict) or backup.get("kind") != _KIND or not isinstance(backup.get("format"), int):
            raise ApplianceError("it is not a file that `settings backup` wrote")
        check_format(backup["format"], Path("it"))
        tables = check_tables(backup.get("tables"))
        restoring.check(context, tables)
        return tables, Plan.from_record(backup["network"]) if backup.get("network") else None
    except ApplianceError as error:
        raise ApplianceError(f"{name} cannot be restored: {error}") from None
