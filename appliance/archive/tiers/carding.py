"""Make the cards (stub files) of files that leave the data disk, and the icons that queries ask for."""

import threading
from contextlib import suppress

from appliance import durable
from appliance.archive.database import copies
from appliance.archive.files import StoredFile
from appliance.archive.indexing import cards, recovery
from appliance.archive.indexing.cards import Card
from appliance.archive.tiers.library import Library
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset.attributes import Attributes, without_bulk
from appliance.encoding.dataset.source import open_source
from appliance.encoding.icons import icon_of

_ICONS_IN_MEMORY = 1000


def make(library: Library, file: StoredFile, tick: Tick) -> Card:
    """Build a file's card from bytes that match the checksum. Raises as `Library.open` does."""
    before = cards.read_if_sound(library.partition.files.card(file.number))
    with library.open(file, tick, keep=False) as (fd, file):
        meta = library.header_of(fd, file)
        source = open_source(fd, file.offset, meta.length, meta.syntax)
        found = recovery.scan_for_index(source, meta, library.settings_file.current()).attributes
        icon = before.icon if before and before.icon is not None else _icon(library, fd, file, tick)
    with library.partition.reading() as db:
        known, is_earlier = copies.of_file(db, file.number), copies.is_earlier(db, file.number)
    return Card(meta, file.offset, without_bulk(found), known, icon, is_earlier, before.unknown if before else {})


def save(library: Library, number: int, card: Card) -> None:
    partition = library.partition
    with partition.writing() as db:
        if copies.is_indexed(db, number):
            durable.make_directory(partition.files.card(number).parent, inside=partition.files.root)
            durable.write_file(partition.files.card(number), card.encode(), drafts=partition.files.incoming)


class Icons:
    """A cache of instances' icons. Each is made when it is first asked for, so that ingest does nothing for them."""

    def __init__(self, library: Library) -> None:
        self._library = library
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
        files = self._library.partition.files
        if (card := cards.read_if_sound(files.card(file.number))) and card.icon is not None:
            return card.icon
        with suppress(OSError), files.path(file.number).open("rb") as opened:
            return _icon(self._library, opened.fileno(), file, tick)
        return None


def _icon(library: Library, fd: int, file: StoredFile, tick: Tick) -> list[Attributes] | None:
    try:
        icon = icon_of(library.decoders, fd, file.offset, file.length, file.syntax, tick)
    except OSError:  # It may pass.
        return None
    return [icon] if icon else []
