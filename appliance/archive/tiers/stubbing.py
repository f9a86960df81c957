"""Make the stub files of files that leave the data disk, and the icons that queries ask for."""

import threading
from contextlib import suppress

from appliance import durable
from appliance.archive.database.tables import copy_table, instance_table, version_table
from appliance.archive.files import StoredFile
from appliance.archive.indexing import recovery, stubs
from appliance.archive.indexing.stubs import Stub
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset.attributes import Attributes, without_bulk
from appliance.encoding.dataset.source import open_source
from appliance.encoding.decoders import Decoders
from appliance.encoding.icons import icon_of

_ICONS_IN_MEMORY = 1000


def make(storage: TieredStorage, file: StoredFile, tick: Tick) -> Stub:
    """Build a file's stub file from bytes that match the checksum. Raises as `TieredStorage.open` does."""
    before = stubs.read_if_sound(storage.partition.files.stub(file.number))
    with storage.open(file, tick, keep=False) as (fd, file):
        meta = storage.header_of(fd, file)
        source = open_source(fd, file.offset, meta.length, meta.syntax)
        found = recovery.scan_for_index(source, meta, storage.settings_file.current()).attributes
        icon = before.icon if before and before.icon is not None else _icon(storage.decoders, fd, file, tick)
    with storage.partition.reading() as db:
        known, is_earlier = copy_table.of_file(db, file.number), version_table.is_earlier(db, file.number)
    return Stub(meta, file.offset, without_bulk(found), known, icon, is_earlier, before.unknown if before else {})


def save(partition: Partition, number: int, stub: Stub) -> None:
    with partition.writing() as db:
        if instance_table.is_indexed(db, number):
            durable.make_directory(partition.files.stub(number).parent, inside=partition.files.root)
            durable.write_file(partition.files.stub(number), stub.encode(), drafts=partition.files.incoming)


class Icons:
    """A cache of instances' icons. Each is made when it is first asked for, so that ingest does nothing for them."""

    def __init__(self, storage: TieredStorage) -> None:
        self._storage = storage
        self._recent: dict[str, list[Attributes]] = {}
        self._lock = threading.Lock()

    def of(self, file: StoredFile, tick: Tick) -> list[Attributes]:
        with self._lock:
            icon = self._recent.pop(file.sha256, None)
        if icon is None and (icon := self._find(file, tick)) is None:
            return []
        with self._lock:
            self._recent[file.sha256] = icon
            if len(self._recent) > _ICONS_IN_MEMORY:
                del self._recent[next(iter(self._recent))]
        return icon

    def _find(self, file: StoredFile, tick: Tick) -> list[Attributes] | None:
        files = self._storage.partition.files
        if (stub := stubs.read_if_sound(files.stub(file.number))) and stub.icon is not None:
            return stub.icon
        with suppress(OSError), files.path(file.number).open("rb") as opened:
            return _icon(self._storage.decoders, opened.fileno(), file, tick)
        return None


def _icon(decoders: Decoders, fd: int, file: StoredFile, tick: Tick) -> list[Attributes] | None:
    try:
        icon = icon_of(decoders, fd, file.offset, file.length, file.syntax, tick)
    except OSError:  # It may pass.
        return None
    return [icon] if icon else []
