"""Erase a disk that an operator has named."""

from collections.abc import Sequence

from appliance.errors import ApplianceError, printable
from appliance.system import confirmation
from appliance.system.disks import Device, Role
from appliance.system.programs import run


def named(attached: Sequence[Device], name: str) -> Device:
    disk = next((disk for disk in attached if disk.name == name.removeprefix("/dev/")), None)
    if not disk:
        raise ApplianceError(f"there is no disk {printable(name)}; `disk list` shows them")
    if disk.role() is Role.SYSTEM:
        raise ApplianceError(f"{name} is a system disk; choose another")
    return disk


def confirm(chosen: Sequence[Device], typed: str) -> None:
    held = [
        f"{disk.name} (serial {disk.serial or 'unknown'}) holds {disk.contents() or 'data of an unknown kind'}"
        for disk in chosen
        if disk.role() is not Role.BLANK
    ]
    if held:
        phrase = " ".join(["erase", *(disk.name for disk in chosen)])
        confirmation.require(typed, phrase, f"{' and '.join(held)}, which would be lost")


def erase(disk: Device) -> None:
    for part in reversed(list(disk.walk())):
        if not part.name.startswith("md"):
            run("wipefs", "--all", part.path)
        elif part.path.exists():
            run("mdadm", "--stop", part.path)
