"""The data format's number, and the two places that state it: a data directory's `format` and a disk's label.

A path without a label is a disk that is not mounted, and is never written to.
"""

import json
import uuid
from pathlib import Path
from typing import Any

from appliance import durable
from appliance.errors import ApplianceError

FIRST_FORMAT = 1
FORMAT_VERSION = 1  # The latest that this version knows. It also works on data of every earlier one.
FORMAT_NAME = "format"
LABEL_NAME = "label.json"
_KIND = "dicom-appliance"


class LaterFormatError(ApplianceError):
    """A later version wrote this, in a form that this one cannot use. It is not damaged, and must stay as it is."""


def write_label(root: Path, data_format: int = FIRST_FORMAT) -> None:
    """Label an empty disk. `serve` raises its format to that of the data directory."""
    _write(root, {"kind": _KIND, "format": data_format, "id": str(uuid.uuid4())})


def read_label(root: Path) -> str | None:
    """The volume's identity, or None if there is no label. Refuses a later format."""
    if not (label := _read(root)):
        return None
    check_format(label["format"], root)
    return str(label["id"])


def disk_format(root: Path) -> int | None:
    """The data format in a disk's label, or None if there is no label."""
    label = _read(root)
    return label["format"] if label else None


def raise_disk_format(root: Path, data_format: int) -> None:
    """Put a later format in a disk's label, if it has one."""
    with durable.locked(root):
        if (label := _read(root)) and label["format"] < data_format:
            _write(root, label | {"format": data_format})


def directory_format(directory: Path) -> int:
    """The data format that a data directory states."""
    marker = directory / FORMAT_NAME
    try:
        version = marker.read_bytes().strip()
    except FileNotFoundError:
        return FIRST_FORMAT
    if not version.isdigit():
        raise ApplianceError(f"{marker} should hold a format number such as {FORMAT_VERSION}; restore it")
    return int(version)


def check_format(version: int, where: Path) -> None:
    if version > FORMAT_VERSION:
        raise LaterFormatError(
            f"{where} has data format {version}, newer than this version's {FORMAT_VERSION}; install a later version"
        )


def _read(root: Path) -> dict[str, Any] | None:
    try:
        label = json.loads((root / LABEL_NAME).read_bytes())
        if label["kind"] != _KIND:
            raise ValueError
        return dict(label, format=int(label["format"]), id=label["id"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise ApplianceError(f"{root / LABEL_NAME} is damaged; docs/storage.md tells how to write it again") from None


def _write(root: Path, label: dict[str, Any]) -> None:
    durable.write_file(root / LABEL_NAME, json.dumps(label).encode() + b"\n")
