"""Bring an index up to date with the files. The same step follows a crash, a lost index and `reindex`."""

import itertools
import logging
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from appliance import durable
from appliance.archive.attributes.keys import indexed_keys, route_tags
from appliance.archive.correction_records import correction_table
from appliance.archive.correction_records.journal import Correction
from appliance.archive.database import index
from appliance.archive.database.tables import copy_table, instance_table, totals_table, version_table
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import hierarchy, stubs
from appliance.archive.indexing.hierarchy import Entry
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.scan import Scan, scan
from appliance.encoding.dataset.source import MalformedError, Source, open_source
from appliance.settings.configuration import Configuration
from appliance.settings.stations import charset_for_title
from appliance.settings.values import Settings

log = logging.getLogger(__name__)

_FILES_PER_TRANSACTION = 1000
_FILES_PER_LOG_LINE = 10_000
_MOST_IN_FLIGHT = 256

# Told of each file, with what is wrong with it, if anything.
Observer = Callable[[int, str | None], None]


class Listener(Protocol):
    """Is told of each new instance or correction, with its number, within the transaction that indexes it."""

    def on_stored(self, db: sqlite3.Connection, number: int, entry: Entry, configuration: Configuration) -> None: ...

    def on_corrected(
        self, db: sqlite3.Connection, number: int, correction: Correction, configuration: Configuration
    ) -> None: ...


def open_index(path: Path, *, replace_damaged: bool = True) -> tuple[sqlite3.Connection, bool]:
    """Open the index for writing, and say whether it is a new one. The caller holds the partition's lock."""
    if is_new := not path.exists():
        set_aside(path)  # A log that outlived its index would damage the new one.
    try:
        return index.create(path), is_new
    except sqlite3.Error as error:
        if not (replace_damaged and index.is_damage(error)):
            raise
        log.error("the index is damaged (%s); setting it aside and building it from the files", error)
        set_aside(path)
        return index.create(path), True


def set_aside(path: Path) -> None:
    suffix = time.strftime("damaged-%Y%m%dT%H%M%S")
    for file in index.companions(path):
        if file.exists():
            file.rename(file.with_name(f"{suffix}-{file.name}"))


def log_file(number: int, fault: str | None) -> None:
    if fault:
        log.error("file %d: %s", number, fault)
    elif number % _FILES_PER_LOG_LINE == 0:  # Building a lost index can take hours.
        log.warning("indexing the files that the index lacks; now at file %d", number)


def catch_up(
    db: sqlite3.Connection,
    files: Files,
    configuration: Configuration,
    *,
    up_to: int | None = None,
    observer: Observer = log_file,
    listener: Listener | None = None,
) -> int:
    """Index the files after the last one that the index knows, and return how many there were.

    A few files are what a crash left, and `listener` must hear of them: when they are sent again, they are only
    duplicates. Many are an index that is being built.
    """
    numbers = itertools.takewhile(lambda n: up_to is None or n <= up_to, files.numbers(totals_table.get(db).last_file))
    count = 0
    while batch := list(itertools.islice(numbers, _FILES_PER_TRANSACTION)):
        files.read_ahead(batch)
        with index.transaction(db):
            for number in batch:
                entry, stub, fault = read_entry(files, number, configuration)
                current = entry and _add(db, files, number, entry, stub, configuration.settings)
                if listener and current and not stub and count + len(batch) <= _MOST_IN_FLIGHT:
                    listener.on_stored(db, number, current, configuration)
                observer(number, fault)
            totals_table.advance(db, batch[-1])
            # A crash may have come before this sync. Once indexed, these files can be acknowledged as duplicates.
            for directory in {files.path(number).parent for number in batch}:
                durable.sync_directory(directory)
        count += len(batch)
    return count


def _add(
    db: sqlite3.Connection, files: Files, number: int, entry: Entry, stub: stubs.Stub | None, settings: Settings
) -> Entry | None:
    """Index a file as current, as an earlier version or in the bin. Returns the indexed entry if it is current."""
    file, current = StoredFile.of(number, entry.meta, entry.offset), None
    if deletion := correction_table.deleted_by(db, entry.meta):
        hierarchy.add_to_bin(db, file, deletion)
    elif stub and stub.is_earlier and instance_table.current_file(db, entry.meta.sop_instance_uid):
        version_table.add(db, file)
    else:
        old = instance_table.current_file(db, entry.meta.sop_instance_uid)
        current = hierarchy.add(db, number, entry, settings)
        if old and old.holds(entry.meta) and files.is_intact(file):  # A repair that a crash cut short.
            copy_table.discard(db, old.number)
    if stub:
        for copy in stub.copies:
            copy_table.add(db, number, copy)
        if not files.path(number).exists():
            copy_table.mark_away(db, [number], unsure=False)
    return current


def read_entry(
    files: Files, number: int, configuration: Configuration
) -> tuple[Entry | None, stubs.Stub | None, str | None]:
    """Read a file's index entry from the file, or else from its stub file.

    Returns the entry, the stub, and what is wrong, if anything. A damaged file is indexed as far as it can be read, so
    that retrieves report it instead of leaving it out.
    """
    keys = indexed_keys(configuration.settings.extra_query_keys)
    try:
        with files.path(number).open("rb", buffering=0) as file:
            meta, offset = part10.read_meta(file.fileno())
            result = scan_for_index(open_source(file.fileno(), offset, meta.length, meta.syntax), meta, configuration)
        fault = str(result.fault) if result.fault else None
        return Entry.of(meta, offset, result.attributes, keys), stubs.read_if_sound(files.stub(number)), fault
    except FileNotFoundError:
        fault = None
    except MalformedError as error:
        fault = str(error)
    except OSError as error:
        fault = f"the file cannot be read: {error.strerror}"
    if not (stub := stubs.read_if_sound(files.stub(number))):
        return None, None, fault or "the file is on a volume, and its stub file is damaged"
    return Entry.of(stub.meta, stub.offset, stub.attributes, keys), stub, fault


def scan_for_index(source: Source, meta: FileMeta, configuration: Configuration) -> Scan:
    tags = indexed_keys(configuration.settings.extra_query_keys).tags | route_tags(configuration.routes)
    return scan(source, meta.syntax, tags, charset_of(meta, configuration))


def charset_of(meta: FileMeta, configuration: Configuration) -> str | None:
    """Return the character set override for a file: its station's present one, or else the one in its header.

    An override is usually set after the first garbled names were seen, so today's comes first.
    """
    return charset_for_title(configuration.stations, meta.source_ae_title) or meta.charset
