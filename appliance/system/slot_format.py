"""Read the data format that a root slot's software knows, from the os-release in its unified kernel image."""

import re
import struct
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.settings.data_directory.label import FIRST_FORMAT

KERNEL_IMAGES = Path("/efi/EFI/appliance")
KEY = "DATA_FORMAT"


def of_slot(name: str) -> int:
    """Return the latest data format that a slot's software knows. The first release states none: it knows the first."""
    try:
        os_release = _section(KERNEL_IMAGES / f"{name}.efi", b".osrel")
    except (OSError, struct.error, ValueError):
        raise ApplianceError(f"the kernel image of slot {name} cannot be read; use `update install`") from None
    stated = re.search(rf"^{KEY}=([0-9]+)$", os_release.decode(errors="replace"), re.MULTILINE)
    return int(stated[1]) if stated else FIRST_FORMAT


def _section(path: Path, wanted: bytes) -> bytes:
    """Read one section of a Portable Executable."""
    with path.open("rb") as file:
        (header,) = struct.unpack("<60xI", file.read(64))
        file.seek(header)
        signature, count, optional_bytes = struct.unpack("<4s2xH12xH2x", file.read(24))
        if signature == b"PE\0\0":
            file.seek(optional_bytes, 1)
            for name, size, offset in struct.iter_unpack("<8sI8xI16x", file.read(40 * count)):
                if name.rstrip(b"\0") == wanted:
                    file.seek(offset)
                    return file.read(size)
    raise ValueError("no such section")
