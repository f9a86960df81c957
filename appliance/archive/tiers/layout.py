"""What lies where on a volume. Every name is a valid File ID (PS3.10 8.5), so a DICOMDIR can point to it."""

import base64
import hashlib
import json
import re
import uuid
from dataclasses import dataclass

from appliance.errors import ApplianceError
from appliance.settings.label import FORMAT_VERSION
from appliance.settings.volumes import volume_name

IMAGES = "DEFAULT"  # The partition.
RECORDS = "RECORDS"
DRAFTS = "DRAFTS"
DICOMDIR = "DICOMDIR"
MAX_LABEL_BYTES = 4096

_KIND = "dicom-appliance volume"
_IMAGE_PATH = re.compile(rf"{IMAGES}/[0-9]{{8}}/[0-9]{{4}}/[A-Z2-7]{{8}}")


@dataclass(frozen=True)
class Label:
    id: str
    name: str
    offline: bool

    def encode(self) -> bytes:
        fields = {"kind": _KIND, "format": FORMAT_VERSION, "id": self.id, "name": self.name, "offline": self.offline}
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def decode(cls, content: bytes) -> "Label":
        try:
            fields = json.loads(content)
            if fields["kind"] != _KIND:
                raise ApplianceError("its label.json is not a volume's")
            if fields["format"] > FORMAT_VERSION:
                raise ApplianceError(f"it has data format {int(fields['format'])}; install a later version")
            return cls(str(uuid.UUID(fields["id"])), volume_name(fields["name"]), bool(fields["offline"]))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise ApplianceError("its label.json is damaged; docs/volumes.md tells how to write it again") from None


def file_set_uid(volume: str) -> str:
    """PS3.5 B.2."""
    return f"2.25.{uuid.UUID(volume).int}"


def paths_for(header: bytes, received: str) -> list[str]:
    """The file's path, and those to take if another file has it.

    The folders are the minute of arrival, so a sorted listing is in that order. The name is part of the header's
    digest. The header holds the data set's, so the name vouches for every byte.
    """
    minute = received[:12] if re.match("[0-9]{12}", received) else "0" * 12
    digest = base64.b32encode(hashlib.sha256(header).digest()).decode()
    return [f"{IMAGES}/{minute[:8]}/{minute[8:]}/{digest[at : at + 8]}" for at in range(0, 48, 8)]


def is_image_path(path: str) -> bool:
    return _IMAGE_PATH.fullmatch(path) is not None
