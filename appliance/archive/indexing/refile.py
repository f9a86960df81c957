"""Apply the journal's corrections to the index.

The same step makes a correction, ends one that a crash cut short, and reindexes. An instance's place follows from its
file and the journal alone, so it does not matter which of them came first.
"""

import logging
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress

from appliance.archive.attributes.keys import indexed_keys
from appliance.archive.correction_records import correction_table, journal
from appliance.archive.correction_records.journal import Action, Correction, Deletion, Summary
from appliance.archive.database import index
from appliance.archive.database.tables import bin_table, copy_table, instance_table, stock_table, version_table
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import hierarchy, recovery
from appliance.archive.indexing.hierarchy import Entry
from appliance.archive.indexing.recovery import Listener
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of
from appliance.encoding.dataset.part10 import FileMeta, read_meta
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import MalformedError, open_source
from appliance.errors import ApplianceError
from appliance.settings.configuration import Configuration

log = logging.getLogger(__name__)


class Headers:
    """A cache of the index entries read from files or their stub files.

    Filled before the lock is taken, it does not keep senders waiting.
    """

    def __init__(self, files: Files, configuration: Configuration) -> None:
        self.files, self.configuration = files, configuration
        self._read: dict[int, Entry | None] = {}

    def of(self, file: StoredFile) -> Entry | None:
        if file.number not in self._read:
            entry, _, fault = recovery.read_entry(self.files, file.number, self.configuration)
            is_usable = entry and file.holds(entry.meta) and (not fault or "StudyInstanceUID" in entry.scanned)
            self._read[file.number] = entry if is_usable else None
        return self._read[file.number]

    def more_of(self, file: StoredFile, keys: Iterable[str]) -> Attributes:
        """Read attributes that the index does not keep from a file, as far as it is online and can be read."""
        with suppress(OSError, MalformedError), self.files.path(file.number).open("rb", buffering=0) as opened:
            meta, offset = read_meta(opened.fileno())
            source = open_source(opened.fileno(), offset, meta.length, meta.syntax)
            override = recovery.charset_of(meta, self.configuration)
            return scan(source, meta.syntax, set(map(tag_of, keys)), override).attributes
        return {}

    def of_current(self, db: sqlite3.Connection, file: StoredFile) -> Entry:
        """Return the entry of a current instance, read from its file or stub file.

        One that cannot be read keeps what the index has, so that retrieves go on reporting it.
        """
        known = instance_table.get(db, file.number)
        meta = FileMeta(
            file.sop_class_uid,
            file.sop_instance_uid,
            file.syntax,
            known.source,
            known.received,
            None,
            file.length,
            file.sha256,
        )
        entry = self.of(file)
        scanned = entry.scanned if entry else known.attributes
        return Entry.of(meta, file.offset, scanned, indexed_keys(self.configuration.settings.extra_query_keys))


def catch_up(
    db: sqlite3.Connection,
    headers: Headers,
    listener: Listener | None = None,
    complain: Callable[[str], None] = log.error,
) -> None:
    """Take in the corrections after the last one that the index knows. The caller holds the partition's lock."""
    for number in journal.numbers(headers.files, correction_table.last(db)):
        try:
            correction = journal.read(headers.files, number)
        except ApplianceError as error:
            complain(str(error))
            continue
        with index.transaction(db):
            if not correction_table.with_id(db, correction.id):
                apply(db, headers, number, correction, listener)
    summarise(db, headers.files)


def summarise(db: sqlite3.Connection, files: Files) -> None:
    """Add the missing summaries to the journal's list, which names a record's studies if it is lost with the index."""
    more = []
    for number in sorted(correction_table.numbers(db) - journal.summaries(files).keys()):
        correction = correction_table.get(db, number).correction
        concerned = correction_table.with_id(db, correction.concerns)
        more.append((number, Summary(correction.id, (concerned.correction if concerned else correction).studies)))
    with suppress(OSError):  # On a full disk; the next correction or start adds them.
        journal.add_summaries(files, more)


def apply(
    db: sqlite3.Connection, headers: Headers, number: int, correction: Correction, listener: Listener | None
) -> None:
    concerned = correction_table.note(db, number, correction)
    undone = concerned if correction.action == Action.UNDO else None
    if correction.deletion:
        _bin(db, headers, number, correction.deletion)
    elif undone and undone.correction.deletion:
        _bring_back(db, headers, undone.number)
    elif undone or correction.edits:
        refile(db, headers, undone.correction.studies if undone else correction.studies)
    if listener and correction.action != journal.UNKNOWN:
        listener.on_corrected(db, number, correction, headers.configuration)


def refile(db: sqlite3.Connection, headers: Headers, studies: list[str]) -> None:
    """File these studies' instances afresh, from their headers and the edits that hold."""
    files = sorted(
        (file for uid in studies for file in instance_table.files_of(db, uid, current_only=True)),
        key=lambda f: f.number,
    )
    entries = [headers.of_current(db, file) for file in files]
    hierarchy.remove_all(db, files)
    for file, entry in zip(files, entries, strict=True):
        hierarchy.add(db, file.number, entry, headers.configuration.settings)


def _bin(db: sqlite3.Connection, headers: Headers, number: int, deletion: Deletion) -> None:
    listed, going = {tuple(one) for one in deletion.files}, list[StoredFile]()
    for uid in dict.fromkeys(uid for uid, _ in deletion.files):
        versions, current = instance_table.versions(db, uid), instance_table.current_file(db, uid)
        if not current or (uid, instance_table.received(db, current)) not in listed:
            versions = [file for file in versions if (one := headers.of(file)) and (uid, one.meta.received) in listed]
        going += versions
    hierarchy.remove_all(db, going)
    for file in going:
        hierarchy.add_to_bin(db, file, number)


def _bring_back(db: sqlite3.Connection, headers: Headers, number: int) -> None:
    back = []
    for file in bin_table.files_of(db, number):
        if entry := headers.of(file):
            back.append((entry.meta.received, file.number, file, entry))
        else:
            log.error("instance %s cannot be read, and stays in the bin", file.sop_instance_uid)
    newer = {uid: instance_table.current_file(db, uid) for uid in {file.sop_instance_uid for *_, file, _ in back}}
    for *_, file, entry in sorted(back, key=lambda one: one[1]):
        hierarchy.remove(db, file)
        if not (current := newer[file.sop_instance_uid]):
            hierarchy.add(db, file.number, entry, headers.configuration.settings)
        elif current.holds(entry.meta):  # It has been sent again meanwhile.
            copy_table.hand_over(db, file.number, current.number)
            copy_table.discard(db, file.number)
        else:
            version_table.add(db, file)
    stock_table.note_back_from_bin(db, {text_of(entry.scanned, "StudyInstanceUID") for *_, entry in back})
