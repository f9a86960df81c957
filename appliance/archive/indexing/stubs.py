"""The stub file that stays on the data disk when an instance's file leaves it.

With the stub files, the index can be built without the volumes.
"""

import gzip
import json
import zlib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from appliance.archive.database.tables.copy_table import Copy
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.part10 import FileMeta


@dataclass(frozen=True)
class Stub:
    """The content of a stub file: the instance's header, its indexed attributes, its copies on volumes and its icon."""

    meta: FileMeta
    offset: int
    attributes: Attributes
    copies: list[Copy]
    icon: list[Attributes] | None = None  # Empty if the object can have none; None if it is still to be made.
    is_earlier: bool = False  # It was found on a volume when a later version had a number already.
    unknown: dict[str, Any] = field(default_factory=dict, compare=False)  # A later release's fields, kept as they are.

    def encode(self) -> bytes:
        """Serialise the stub as gzipped JSON. Gzip brings a checksum, and keeps most stubs within one disk block."""
        record = asdict(self)
        unknown = record.pop("unknown")
        record = unknown | record | {"meta": unknown.get("meta", {}) | record["meta"]}
        return gzip.compress(json.dumps(record, ensure_ascii=False, separators=(",", ":")).encode(), mtime=0)


def read_if_sound(path: Path) -> Stub | None:
    try:
        own, unknown = _split(json.loads(gzip.decompress(path.read_bytes())), Stub)
        meta, unknown["meta"] = _split(own["meta"], FileMeta)
        own.update(meta=FileMeta(**meta), copies=[Copy(**_split(one, Copy)[0]) for one in own["copies"]])
        return Stub(**own, unknown=unknown)
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError):
        return None


def _split(record: dict[str, Any], kind: type[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries that are fields of the dataclass, and the others."""
    names = {one.name for one in fields(kind)}
    return {key: record[key] for key in record if key in names}, {k: record[k] for k in record if k not in names}
