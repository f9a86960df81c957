"""The label that a volume carries. A path without one is a disk that is not mounted, and is never written to."""

import json
import uuid
from pathlib import Path

from appliance import durable
from appliance.errors import ApplianceError

FORMAT_VERSION = 1
LABEL_NAME = "label.json"
_KIND = "dicom-appliance"


def write_label(root: Path) -> None:
    label = {"kind": _KIND, "format": FORMAT_VERSION, "id": str(uuid.uuid4())}
    durable.write_file(root / LABEL_NAME, json.dumps(label).encode() + b"\n")


def read_label(root: Path) -> str | None:
    """The volume's identity, or None if there is no label. Refuses a later format."""
    try:
        label = json.loads((root / LABEL_NAME).read_bytes())
        if label["kind"] != _KIND:
            raise ValueError
        check_format(int(label["format"]), root)
        return str(label["id"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise ApplianceError(f"{root / LABEL_NAME} is damaged; docs/storage.md tells how to write it again") from None


def check_format(version: int, where: Path) -> None:
    if version > FORMAT_VERSION:
        raise ApplianceError(
            f"{where} has data format {version}, newer than this version's {FORMAT_VERSION}; install a later version"
        )
