"""The paths and the label of a volume. Every name is a valid File ID (PS3.10 8.5), so a DICOMDIR can point to it."""

import base64
import hashlib
import json
import re
import uuid
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.data_directory.label import FIRST_FORMAT, check_format
from appliance.settings.partitions import DEFAULT
from appliance.settings.tables import parse_json
from appliance.settings.volumes import VolumeEntry

RECORDS = "RECORDS"
DRAFTS = "DRAFTS"
DICOMDIR = "DICOMDIR"
MAX_LABEL_BYTES = 4096

_CORRECTIONS = "CORRECT"
_KIND = "dicom-appliance volume"
_IMAGE_PATH = re.compile(r"\w+/[0-9]{8}/[0-9]{4}/[A-Z2-7]{8}")


@dataclass(frozen=True)
class Label:
    """The content of a volume's label.json, which identifies the volume."""

    id: str
    name: str
    offline: bool

    def encode(self, data_format: int = FIRST_FORMAT) -> bytes:
        fields = {"kind": _KIND, "format": data_format, "id": self.id, "name": self.name, "offline": self.offline}
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def decode(cls, content: bytes) -> "Label":
        try:
            fields = parse_json(content)
            if not isinstance(fields, dict) or fields.get("kind") != _KIND:
                raise ValueError(f"its kind is not '{_KIND}'")
            check_format(parsing.whole_number(1, 10**9)(str(fields.get("format"))), Path("it"))
            entry = VolumeEntry.from_record(fields | {"location": "/"})
        except (ApplianceError, ValueError) as error:
            raise ApplianceError(f"its label.json cannot be used: {error}") from None
        return cls(entry.id, entry.name, entry.offline)


def file_set_uid(volume: str) -> str:
    """Derive a volume's File-set UID from its id, which is a UUID (PS3.5 B.2)."""
    return f"2.25.{uuid.UUID(volume).int}"


def images(partition: str) -> str:
    return partition.upper()


def corrections(partition: str) -> str:
    return f"{images(partition)}/{_CORRECTIONS}"


def own_root(partition: str) -> str:
    """Where a partition's DICOMDIR and records lie: the default one's at the top, another's in its folder."""
    return "" if partition == DEFAULT else f"{images(partition)}/"


def erased_lists(partition: str) -> str:
    return f"{own_root(partition)}{RECORDS}/ERASED"


def minute_of(received: str) -> str:
    """Return the twelve digits of a time of arrival that name its folder."""
    return received[:12] if re.match("[0-9]{12}", received) else "0" * 12


def folder_of(partition: str, minute: str) -> str:
    return f"{images(partition)}/{minute[:8]}/{minute[8:]}"


def minute_in(path: str) -> str:
    """Return the minute of arrival that an image's path names."""
    return "".join(path.split("/")[1:3])


def paths_for(partition: str, header: bytes, received: str) -> list[str]:
    """Return a file's path on a volume, followed by those to take if another file has it.

    The folders are the minute of arrival, so a sorted listing is in that order. The name is part of the header's
    digest. The header holds the data set's, so the name vouches for every byte.
    """
    digest = base64.b32encode(hashlib.sha256(header).digest()).decode()
    return [f"{folder_of(partition, minute_of(received))}/{digest[at : at + 8]}" for at in range(0, 48, 8)]


def is_record(path: str) -> bool:
    """Tell whether a path in a partition's folder is one of its journal, its backups or its DICOMDIR."""
    return path.split("/")[1] in (_CORRECTIONS, RECORDS, DICOMDIR)


def is_image_path(path: str) -> bool:
    return _IMAGE_PATH.fullmatch(path) is not None
