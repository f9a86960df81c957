"""Store an incoming instance: stream it to a draft file, validate it, and commit it. Every instance comes this way."""

import errno
import hashlib
import logging
import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from enum import IntEnum

from appliance import durable
from appliance.archive.attributes.keys import route_tags
from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.archive.indexing.hierarchy import Entry
from appliance.archive.intake import duplicates
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.partitions.partition import Outcome
from appliance.archive.tiers import study_states
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.encoding.dataset import classes
from appliance.encoding.dataset.attributes import Attributes, key_of, text_of
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.scan import Scan, pixel_shortfall, scan
from appliance.encoding.dataset.source import open_source
from appliance.settings.values import Settings

log = logging.getLogger(__name__)

GATE_CHECK_BYTES = 4 * 1024 * 1024
MAX_UID_CHARACTERS = 1024


class Failure(IntEnum):
    """Why an object was not stored, as the C-STORE status that says so."""

    QUOTA = 0xA701
    INDEX = 0xA703
    FILE_FORMAT = 0xA704
    MEMORY = 0xA705
    DISK_FULL = 0xA710
    FILE_SYSTEM = 0xA712
    DOES_NOT_MATCH_CLASS = 0xA907
    CANNOT_PARSE = 0xC001
    PIXEL_LENGTH = 0xC002
    DUPLICATE = 0xC111


class NotStoredError(Exception):
    """An instance is refused. `offending` has the keys of the attributes at fault, if any are."""

    def __init__(self, failure: Failure, reason: str, *offending: str) -> None:
        super().__init__(reason)
        self.failure, self.offending = failure, offending


@dataclass(frozen=True)
class Original:
    """The stored file from which a compressed instance was made."""

    file: StoredFile
    meta: FileMeta


@dataclass(frozen=True)
class Stored:
    outcome: Outcome
    attributes: Attributes


@dataclass(frozen=True)
class Announcement:
    """What the sender states about an instance before its data set arrives."""

    sop_class_uid: str
    sop_instance_uid: str
    syntax: str
    source_ae_title: str
    charset_override: str | None = None
    # For what we make by compression. It is stored only while that file is current, which under the same UID becomes
    # an earlier version, and it brings about no job.
    made_from: Original | None = None
    study_uid: str = ""  # If the sender has named one, an instance of another study is refused.
    first_stored: FileMeta | None = None  # Its header on another data disk, whose time of arrival and origin it keeps.


def ingest(storage: TieredStorage, announced: Announcement, chunks: Iterable[bytes | memoryview]) -> Stored:
    """Store a data set durably, or raise NotStoredError and leave nothing behind. May leave `chunks` unfinished."""
    try:
        try:
            return _ingest(storage, announced, chunks)
        except (UnavailableError, OSError, sqlite3.Error, MemoryError) as error:
            raise _explain(error) from error
    except NotStoredError as error:
        if not announced.made_from:
            storage.counters.refused(error.failure)
        raise


def _ingest(storage: TieredStorage, announced: Announcement, chunks: Iterable[bytes | memoryview]) -> Stored:
    volume, settings, made_from = storage.online, storage.settings, announced.made_from
    partition = volume.partition()
    _check_gate(volume)
    meta = _file_meta(announced)
    offset = len(meta.encode())
    with closing(partition.files.draft()) as draft:
        meta = _receive(volume, draft, meta, offset, chunks)
        keys = partition.keys()
        source = open_source(draft.fd, offset, meta.length, meta.syntax)
        tags = keys.tags | route_tags(partition.configuration().routes)
        result = scan(source, meta.syntax, tags, meta.charset, census=settings.full_validation)
        _check_object(result, meta, settings)
        if announced.study_uid not in ("", text_of(result.attributes, "StudyInstanceUID")):
            raise NotStoredError(Failure.DOES_NOT_MATCH_CLASS, "StudyInstanceUID differs between request and data set")
        entry = Entry.of(meta, offset, result.attributes, keys)
        outcome = partition.commit(draft, entry, replace=False, made_from=made_from.file if made_from else None)
        if outcome is Outcome.CONFLICT and not made_from:
            outcome = _reconsider(storage, draft, entry)
    if outcome is Outcome.CONFLICT:
        raise NotStoredError(Failure.DUPLICATE, "other content is stored under this SOP Instance UID", "SOPInstanceUID")
    if outcome is Outcome.OVER_QUOTA:
        raise NotStoredError(Failure.QUOTA, f"the quota of {settings.quota_mb} MB is reached")
    if not made_from:
        storage.counters.stored(meta.length)
    return Stored(outcome, result.attributes)


def _reconsider(storage: TieredStorage, draft: durable.Draft, entry: Entry) -> Outcome:
    """Decide the outcome for an arrival whose UID is stored with other bytes: identical, replaced or refused."""
    partition, may_replace = storage.partition, storage.settings.duplicates == "replace"
    with partition.reading() as db:
        stored = instance_table.current_file(db, entry.meta.sop_instance_uid)
    if stored and duplicates.is_origin(storage.partition, stored, entry.meta):
        if duplicates.is_at_hand(storage, stored):
            return Outcome.IDENTICAL
        may_replace = True  # The sender deletes its copy on Success.
    elif stored:  # Our own edited copy replaces nothing, or the edit could not be undone.
        arriving = StoredFile.of(0, entry.meta, entry.offset)
        if duplicates.is_equivalent(storage, stored, draft.fd, arriving, only_edited=may_replace):
            return Outcome.IDENTICAL
    return partition.commit(draft, entry, replace=may_replace)


def _file_meta(announced: Announcement) -> FileMeta:
    if max(len(announced.sop_class_uid), len(announced.sop_instance_uid)) > MAX_UID_CHARACTERS:
        raise NotStoredError(
            Failure.FILE_FORMAT, f"a UID of over {MAX_UID_CHARACTERS} characters does not fit the file header"
        )
    moment, origin = datetime.now(UTC), None
    if made_from := announced.made_from:  # To retention it is as old as its original, and it sorts just after that.
        moment = datetime.fromtimestamp(study_states.seconds_of(made_from.meta.received), UTC) + timedelta(
            microseconds=1
        )
        origin = made_from.meta.origin or made_from.meta.fingerprint
    received = moment.strftime("%Y%m%d%H%M%S.%f+0000")
    if first := announced.first_stored:
        received, origin = first.received, first.origin
    return FileMeta(
        announced.sop_class_uid,
        announced.sop_instance_uid,
        announced.syntax,
        announced.source_ae_title,
        received,
        announced.charset_override,
        origin=origin,
    )


def _receive(
    volume: OnlineVolume, draft: durable.Draft, meta: FileMeta, offset: int, chunks: Iterable[bytes | memoryview]
) -> FileMeta:
    digest = hashlib.sha256()
    position = checked = offset
    for chunk in chunks:
        draft.write(chunk, position)
        digest.update(chunk)
        position += len(chunk)
        if position - checked >= GATE_CHECK_BYTES:
            _check_gate(volume)
            _start_writeback(draft.fd, checked, position)
            checked = position
    meta = replace(meta, length=position - offset, sha256=digest.hexdigest())
    draft.write(meta.encode(), 0)
    _start_writeback(draft.fd, 0, position)
    return meta


def _start_writeback(fd: int, start: int, end: int) -> None:
    """Start writing a range to the disk, so that the sync finds little left. Linux does so for dirty pages."""
    os.posix_fadvise(fd, start, end - start, os.POSIX_FADV_DONTNEED)


def _check_gate(volume: OnlineVolume) -> None:
    if shortage := volume.shortage():
        raise NotStoredError(Failure.DISK_FULL, shortage)


def _check_object(result: Scan, meta: FileMeta, settings: Settings) -> None:
    if result.fault:
        raise NotStoredError(Failure.CANNOT_PARSE, str(result.fault), *map(key_of, filter(None, [result.fault.tag])))
    required = ["SOPClassUID", "SOPInstanceUID"]
    if meta.sop_class_uid not in classes.NON_PATIENT:
        required += ["StudyInstanceUID", "SeriesInstanceUID"]
    missing = [keyword for keyword in required if not text_of(result.attributes, keyword)]
    if settings.full_validation and not missing:
        missing = classes.missing_type_1(meta.sop_class_uid, result.filled)
    if missing:
        raise NotStoredError(Failure.DOES_NOT_MATCH_CLASS, f"missing {', '.join(missing)}", *missing)
    for keyword, announced in (("SOPClassUID", meta.sop_class_uid), ("SOPInstanceUID", meta.sop_instance_uid)):
        if text_of(result.attributes, keyword) != announced:
            raise NotStoredError(
                Failure.DOES_NOT_MATCH_CLASS, f"{keyword} differs between command and data set", keyword
            )
    if shortfall := pixel_shortfall(result, meta.syntax):
        raise NotStoredError(Failure.PIXEL_LENGTH, shortfall, "PixelData")
    # Objects stripped of their pixels are in real use, and a private class may keep them in private elements.
    if result.lacks_pixels and classes.is_standard(meta.sop_class_uid):
        if settings.full_validation:
            raise NotStoredError(Failure.DOES_NOT_MATCH_CLASS, "missing PixelData", "PixelData")
        log.warning("%s: instance %s is an image without Pixel Data", meta.source_ae_title, meta.sop_instance_uid)


def _explain(error: BaseException) -> NotStoredError:
    cause = error.__cause__ or error if isinstance(error, UnavailableError) else error
    if isinstance(cause, MemoryError):
        return NotStoredError(Failure.MEMORY, "out of memory")
    if isinstance(cause, sqlite3.Error):
        if getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            return NotStoredError(Failure.DISK_FULL, "disk full: no room for the index")
        return NotStoredError(Failure.INDEX, f"index error: {cause}")
    if not isinstance(cause, OSError):
        return NotStoredError(Failure.FILE_SYSTEM, str(cause))
    if cause.errno in (errno.ENOSPC, errno.EDQUOT):
        return NotStoredError(Failure.DISK_FULL, f"disk full: {cause.strerror}")
    failure = Failure.MEMORY if cause.errno == errno.ENOMEM else Failure.FILE_SYSTEM
    return NotStoredError(failure, f"file system error: {cause.strerror}")
