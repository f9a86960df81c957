"""Erase a disk that an operator has named."""

from collections.abc import Mapping, Sequence

from appliance import confirmation
from appliance.errors import ApplianceError, printable
from appliance.programs import run
from appliance.system.storage.disks import Device, Role


def named(attached: Sequence[Device], name: str) -> Device:
    disk = next((disk for disk in attached if disk.name == name.removeprefix("/dev/")), None)
    if not disk:
        raise ApplianceError(f"there is no disk {printable(name)}; `disk list` shows them")
    if disk.role() is Role.SYSTEM:
        raise ApplianceError(f"{name} is a system disk; choose another")
    return disk


def confirm(chosen: Sequence[Device], typed: str, archives: Mapping[str, str] | None = None) -> None:
    """Ask before any disk that is not blank is erased. `archives` says, by a disk's name, which images are on it."""
    held = [
        f"{disk.name} (serial {disk.serial or 'unknown'}) holds "
        + ((archives or {}).get(disk.name) or disk.contents() or "data of an unknown kind")
        for disk in chosen
        if disk.role() is not Role.BLANK
    ]
    if held or "@" in typed:  # An answer with a code was given for certain disks, even if these are blank.
        phrase = " ".join(["erase", *(disk.name for disk in chosen)])
        consequence = f"{' and '.join(held)}, which would be lost" if held else "there is a blank disk in its place"
        confirmation.require(typed, phrase, consequence, objects=[disk.identity for disk in chosen])


def erase(disk: Device) -> None:
    for part in reversed(list(disk.walk())):
        if not part.name.startswith("md"):
            run("wipefs", "--all", part.path)
        elif part.path.exists():
            run("mdadm", "--stop", part.path)
