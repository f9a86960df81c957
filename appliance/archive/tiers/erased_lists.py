"""Keep the record of what retention has erased outside the index: in lists on the data disk and on every volume.

A list never changes. It is written only after the deletion is in the index, so a crash cannot mark a study as erased
that is still here. Lists name no patient.
"""

import gzip
import json
import logging
import re
import secrets
import tempfile
import time
import zlib
from pathlib import Path

from appliance import durable
from appliance.archive.database.tables import erased_table, mark_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.partitions.maintenance import Problem
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers import erased
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick, VolumeError
from appliance.archive.volumes.volume import Volume

log = logging.getLogger(__name__)

_NAME = re.compile(r"[0-9]{8}T[0-9]{6}Z-[0-9a-f]{8}\.json\.gz")
_READ = "erased lists read"
_MAX_ROWS = 20_000
_MAX_BYTES = 64 << 20


def catch_up(online: OnlineVolume) -> None:
    """Read the lists that a new index lacks, and write a list of the erasures that are in none."""
    partition = online.partition()
    with partition.reading() as db:
        is_read = mark_table.get(db, _READ)
    if not is_read and _folder(online).exists():
        _read_own(online)
    while True:
        with partition.reading() as db:
            if not (rows := erased_table.unlisted(db, _MAX_ROWS)):
                return
        name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(4)}.json.gz"
        _save(online, name, gzip.compress(json.dumps(rows).encode()))
        with partition.changing() as db:
            erased_table.note_listed(db, rows)
            erased_table.note_list(db, ONLINE, name)


def copy_to(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    """Write the lists that a volume lacks. Raises VolumeError."""
    with online.partition().reading() as db:
        names = erased_table.lists_missing_on(db, volume.id)
    for name in names:
        path = f"{layout.erased_lists(online.name)}/{name}"
        if (content := _read_if_sound(_folder(online) / name)) and volume.head(path, _MAX_BYTES, tick) != content:
            with tempfile.TemporaryFile(dir=online.partition().files.incoming) as file:
                file.write(content)
                file.flush()
                volume.write(path, file.fileno(), tick)
            if volume.head(path, _MAX_BYTES, tick) != content:
                raise VolumeError(f"volume {volume.name}: it does not give back what was written")
        with online.partition().changing() as db:
            erased_table.note_list(db, volume.id, name)


def adopt(online: OnlineVolume, volumes: list[Volume], tick: Tick) -> list[Problem]:
    """Take in the volumes' lists that the data disk lacks. Returns those of which no volume has a good copy."""
    catch_up(online)
    damaged: dict[str, Problem] = {}
    for volume in volumes:
        for path in volume.paths(layout.erased_lists(online.name), tick):
            if not _NAME.fullmatch(name := path.rpartition("/")[2]) or _read_if_sound(_folder(online) / name):
                continue
            if rows := _decode(content := volume.head(path, _MAX_BYTES, tick) or b""):
                _save(online, name, content)
                _take(online, name, rows)
                damaged.pop(name, None)
            else:
                damaged[name] = Problem(f"{volume.name}:{path}", "", "this list of erased instances is damaged")
    return list(damaged.values())


def _read_own(online: OnlineVolume) -> None:
    for path in sorted(_folder(online).glob("*.json.gz")):
        if rows := _decode(_read_if_sound(path)):
            _take(online, path.name, rows)
        else:
            log.error("%s is damaged; `reindex` takes it from a volume", path)
    with online.partition().changing() as db:
        mark_table.put(db, _READ, 1)


def _take(online: OnlineVolume, name: str, rows: list[erased_table.Arrival]) -> None:
    with online.partition().changing() as db:
        erased.add(db, rows, is_listed=True)
        erased_table.note_list(db, ONLINE, name)


def _folder(online: OnlineVolume) -> Path:
    return online.partition().files.root / "erased"


def _save(online: OnlineVolume, name: str, content: bytes) -> None:
    files = online.partition().files
    durable.make_directory(_folder(online), inside=files.root)
    durable.write_file(_folder(online) / name, content, drafts=files.incoming)


def _read_if_sound(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError:
        return b""
    return content if _decode(content) else b""


def _decode(content: bytes) -> list[erased_table.Arrival]:
    """Parse a list of erased instances, or return no rows if it is damaged. Gzip brings the checksum."""
    try:
        return [(str(uid), str(received), str(study)) for uid, received, study in json.loads(gzip.decompress(content))]
    except (OSError, EOFError, zlib.error, ValueError, TypeError):
        return []
