"""Interpret and check the disk or NFS export that is given to `volume attach`. Nothing here writes."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from appliance.errors import ApplianceError, printable
from appliance.system.storage.disks import VOLUME_FILE_SYSTEMS, Device, Role
from appliance.system.volume_mounts.attachments import Attachment

_EXPORT = re.compile(r"(?:([A-Za-z0-9][A-Za-z0-9.-]*)|\[([0-9A-Fa-f:.]+)\]):(/(?!/)[\w./+@=-]*)", re.ASCII)


@dataclass(frozen=True)
class Export:
    host: str
    path: str

    @classmethod
    def parse(cls, text: str) -> "Export":
        if not (match := _EXPORT.fullmatch(text)):
            raise ApplianceError(f"'{printable(text)}' is no NFS export; write it as HOST:/path")
        return cls(match[1] or match[2], match[3].rstrip("/") or "/")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.path}" if ":" in self.host else f"{self.host}:{self.path}"


def file_system_to_keep(disk: Device, confirm: str) -> Device | None:
    """Return the disk's file system that can serve as a volume, or None if the disk has to be formatted."""
    if disk.role() in (Role.SYSTEM, Role.MIRROR) or any(part.holds_images for part in disk.walk()):
        raise ApplianceError(f"{disk.name} is a system or data disk; choose another")
    if ours := next((part for part in disk.walk() if part.holds_volume), None):
        return ours
    usable = [part for part in disk.walk() if part.signature in VOLUME_FILE_SYSTEMS and part.uuid]
    return usable[0] if len(usable) == 1 and confirm.split()[:2] != ["erase", disk.name] else None


def check_free(wanted: Attachment, others: Collection[Attachment], *, mounted: bool) -> None:
    """Refuse an attachment whose source has another name, or whose name is mounted from another source.

    A name may move to another source, such as a copy, while its own is not mounted.
    """
    for other in others:
        if other.name != wanted.name and other.source == wanted.source:
            raise ApplianceError(f"that is the volume {other.name} already")
        if other.name == wanted.name and other != wanted and mounted:
            raise ApplianceError(f"{wanted.name} is mounted from {other.source}; choose another name")
