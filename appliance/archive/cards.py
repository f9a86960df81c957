"""The card that stays on the data disk when a file leaves it. With it, the index can be built without the volumes."""

import gzip
import json
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from appliance.archive.copies import Copy
from appliance.encoding.attributes import Attributes
from appliance.encoding.part10 import FileMeta


@dataclass(frozen=True)
class Card:
    meta: FileMeta
    offset: int
    attributes: Attributes
    copies: list[Copy]
    icon: list[Attributes] | None = None  # Empty if the object can have none; None if it is still to be made.
    is_earlier: bool = False  # It was found on a volume when a later version had a number already.

    def encode(self) -> bytes:
        """Gzip brings a checksum, and keeps most cards within one block of the disk."""
        return gzip.compress(json.dumps(asdict(self), ensure_ascii=False, separators=(",", ":")).encode(), mtime=0)


def read_if_sound(path: Path) -> Card | None:
    try:
        fields = json.loads(gzip.decompress(path.read_bytes()))
        return Card(**fields | {"meta": FileMeta(**fields["meta"]), "copies": [Copy(**c) for c in fields["copies"]]})
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError):
        return None
