"""Read and write the files that commands name. On the console, only the appliance's folder or a USB stick is used."""

import base64
from pathlib import Path

from appliance import durable
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.table import argument
from appliance.system.storage.service_volume import check_name

USB = argument("--usb", "use the appliance's USB stick", action="store_true")


def folder(context: CommandContext) -> Path:
    return context.directory.service / "files"


def saved_names(context: CommandContext) -> list[str]:
    return sorted(path.name for path in folder(context).glob("*"))


def locate(context: CommandContext, name: str) -> Path:
    return folder(context) / check_name(name) if context.confined else Path(name)


def write(context: CommandContext, name: str, content: bytes, *, usb: bool) -> str:
    """Write a file, on the USB stick if `usb` is set, and return words that tell the operator where it is."""
    if usb:
        context.ask_system("usb_write", name=name, content=base64.b64encode(content).decode())
        return f"{name} on the USB stick, which can be pulled now"
    path = locate(context, name)
    if context.confined:
        durable.make_directory(path.parent)
    if path.exists() and not path.is_file():
        raise ApplianceError(f"{name} is not a plain file; choose another name")
    try:
        durable.write_file(path.resolve(), content)
    except OSError as error:
        raise ApplianceError(f"cannot write {name}: {error.strerror}") from None
    return f"{name} on the appliance; `file copy` takes it to a USB stick" if context.confined else str(path)


def read(context: CommandContext, name: str, max_bytes: int, *, usb: bool) -> bytes:
    """Read a file, from the USB stick if `usb` is set. Of a local file, at most `max_bytes` + 1 bytes are read."""
    if usb:
        return base64.b64decode(context.ask_system("usb_read", name=name))
    try:
        with locate(context, name).open("rb") as file:
            return file.read(max_bytes + 1)
    except OSError as error:
        raise ApplianceError(f"cannot read {name}: {error.strerror}") from None
