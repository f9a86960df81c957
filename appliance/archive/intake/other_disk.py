"""Take in the corrections and images that only another copy of a partition has, such as half of a split mirror."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from appliance.archive.correction_records import correction_table, journal
from appliance.archive.corrections.editor import CorrectionEditor
from appliance.archive.database.tables import bin_table, instance_table, totals_table
from appliance.archive.files import DamagedFileError, Files, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.intake.ingest import Announcement, NotStoredError, ingest
from appliance.archive.partitions.partition import Outcome, Partition
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.audit.audit_log import ITSELF
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.source import FileSource, MalformedError
from appliance.errors import ApplianceError
from appliance.system.archive_disk import holdings


@dataclass
class TakenIn:
    """The counts and failures of one import from another disk."""

    corrections: int = 0
    stored: int = 0
    already_stored: int = 0
    deleted: int = 0  # On either disk. They stay deleted.
    failed: list[str] = field(default_factory=list)


def take_in(storage: TieredStorage, other: Path, progress: Callable[[int, int], None]) -> TakenIn:
    """Import the corrections and images that only the other disk has.

    `other` is the partition's folder on the other disk. Doing this again changes nothing.
    """
    theirs, result = Files(other), TakenIn()
    # The corrections go first, so that no image is ever served or routed without them.
    _adopt_corrections(storage, theirs, result)
    numbers = holdings.images_since_parting(other, storage.partition.files.root)
    for done, number in enumerate(numbers, 1):
        if gate := storage.online.gate():
            raise ApplianceError(f"the import stopped: {gate}; mend that, then import again")
        try:
            _take_image(storage, theirs, number, result)
        except (NotStoredError, DamagedFileError, MalformedError, OSError) as error:
            result.failed.append(f"file {number}: {error}")
        progress(done, len(numbers))
    return result


def _adopt_corrections(storage: TieredStorage, theirs: Files, result: TakenIn) -> None:
    for number in journal.numbers(theirs):
        try:
            correction = journal.read(theirs, number)
        except ApplianceError as error:
            result.failed.append(str(error))
            continue
        with storage.partition.reading() as db:
            if correction_table.with_id(db, correction.id):
                continue
        CorrectionEditor(storage, ITSELF, correction.what).adopt(correction)
        result.corrections += 1


def _take_image(storage: TieredStorage, theirs: Files, number: int, result: TakenIn) -> None:
    if theirs.is_missing(number):
        return _check_stub(storage.partition, theirs, number, result)
    with theirs.path(number).open("rb", buffering=0) as opened:
        meta, offset = part10.read_meta(opened.fileno())
        chunks = _checked_chunks(opened.fileno(), meta, offset)
        with storage.partition.reading() as db:
            is_deleted, belongs_in_bin = correction_table.is_deleted(db, meta), _belongs_in_bin(db, meta)
            is_superseded = _is_superseded(db, meta)
        if is_deleted:
            if belongs_in_bin:
                _put_in_bin(storage.partition, meta, chunks)
            result.deleted += 1
        elif is_superseded or ingest(storage, _announcement(meta), chunks).outcome is Outcome.IDENTICAL:
            result.already_stored += 1
        else:
            result.stored += 1
    return None


def _check_stub(partition: Partition, theirs: Files, number: int, result: TakenIn) -> None:
    """Account for a file of which the other disk has only a stub file.

    It can come only from a volume, so this raises DamagedFileError unless it is stored or deleted here.
    """
    if not (stub := stubs.read_if_sound(theirs.stub(number))):
        raise DamagedFileError("it is on a volume, and its stub file is damaged; use `volume scan`")
    with partition.reading() as db:
        if correction_table.is_deleted(db, stub.meta):
            result.deleted += 1
        elif any(_is_same_image(file, stub.meta) for file in instance_table.versions(db, stub.meta.sop_instance_uid)):
            result.already_stored += 1
        else:
            volumes = ", ".join(copy.volume_name for copy in stub.copies)
            raise DamagedFileError(f"it is only on the volume {volumes}; use `volume scan`, then import again")


def _announcement(meta: FileMeta) -> Announcement:
    return Announcement(
        meta.sop_class_uid, meta.sop_instance_uid, meta.syntax, meta.source_ae_title, meta.charset, first_stored=meta
    )


def _checked_chunks(fd: int, meta: FileMeta, offset: int) -> Iterator[bytes]:
    digest = hashlib.sha256()
    try:
        for chunk in FileSource(fd, offset, meta.length).chunks(meta.length):
            digest.update(chunk)
            yield chunk
    except OSError as error:  # Ingest would take it for a failure of the data disk.
        raise DamagedFileError(f"it cannot be read: {error.strerror}") from None
    if digest.hexdigest() != meta.sha256:
        raise DamagedFileError("it does not match its checksum")


def _belongs_in_bin(db: sqlite3.Connection, meta: FileMeta) -> bool:
    """Tell whether a file's deletion can still be undone, and our bin lacks the file."""
    if not (deletion := correction_table.deleted_by(db, meta)) or correction_table.get(db, deletion).fate:
        return False
    return not bin_table.holds(db, deletion, meta)


def _is_superseded(db: sqlite3.Connection, meta: FileMeta) -> bool:
    """Tell whether we have the file as an earlier version, or have the original that it was compressed from."""
    current = instance_table.current_file(db, meta.sop_instance_uid)
    if current and current.holds(meta):
        return False  # Ingest checks our file, and repairs it from this one if need be.
    return any(_is_same_image(file, meta) for file in instance_table.versions(db, meta.sop_instance_uid))


def _is_same_image(file: StoredFile, meta: FileMeta) -> bool:
    return file.holds(meta) or f"{file.syntax}:{file.sha256}" == meta.origin


def _put_in_bin(partition: Partition, meta: FileMeta, chunks: Iterator[bytes]) -> None:
    """Store a deleted file straight in the bin.

    Ingest would make it current. Indexing it as after a crash files it by its deletion.
    """
    with closing(partition.files.draft()) as draft:
        draft.write(header := meta.encode(), 0)
        position = len(header)
        for chunk in chunks:
            draft.write(chunk, position)
            position += len(chunk)
        draft.sync()
        with partition.writing() as db:
            partition.catch_up(db)
            partition.files.place(draft, totals_table.get(db).last_file + 1)
            partition.catch_up(db)
