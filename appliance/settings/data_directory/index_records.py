"""Two small files beside a partition's index, which tell every process that it is damaged, or was repaired.

They are here, below `archive`, because the health checks read them too.
"""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from appliance import durable

_DAMAGE_NAME, _REPAIR_NAME = "index-damaged.json", "index-repaired.json"
_MAX_BYTES = 1 << 16


@dataclass(frozen=True)
class IndexDamage:
    """What was wrong with an index. No text here names a patient."""

    fault: str = "the cause was not recorded"
    found: float = 0  # In seconds since the epoch, as is `repaired`.
    obstacle: str = ""  # Why the last try to repair it failed.
    losses: list[str] = field(default_factory=list)  # What the repair could not bring back.
    repaired: float = 0


def damage(partition_root: Path) -> IndexDamage | None:
    """Return the record of damage that awaits repair, if any. While there is one, nobody may use the index."""
    return _read(partition_root / _DAMAGE_NAME)


def last_repair(partition_root: Path) -> IndexDamage | None:
    return _read(partition_root / _REPAIR_NAME)


def save_damage(partition_root: Path, record: IndexDamage) -> None:
    """Record damage. Raises OSError only if the disk does not even take an empty file, which counts as a record."""
    path = partition_root / _DAMAGE_NAME
    try:
        durable.write_file(path, json.dumps(asdict(record)).encode())
    except OSError:
        durable.touch(path)


def save_repair(partition_root: Path, record: IndexDamage) -> None:
    """Record a finished repair, and so put the index back in use."""
    durable.write_file(partition_root / _REPAIR_NAME, json.dumps(asdict(record)).encode())
    durable.remove(partition_root / _DAMAGE_NAME)


def _read(path: Path) -> IndexDamage | None:
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)  # On the appliance, root reads it.
    except FileNotFoundError:
        return None
    with os.fdopen(fd, "rb") as file, suppress(ValueError, TypeError, KeyError):
        values: dict[str, Any] = json.loads(file.read(_MAX_BYTES))
        return IndexDamage(**{one.name: values[one.name] for one in fields(IndexDamage)})
    return IndexDamage()
