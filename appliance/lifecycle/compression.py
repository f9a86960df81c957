"""Apply the compression rules to stored instances. docs/compression.md names each step."""

import logging
import os
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from appliance.archive.attributes.matching import BadKeyError, Rules, Test, compile_keys
from appliance.archive.database.tables import compression_table, copy_table, instance_table, totals_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile, checked_meta
from appliance.archive.intake.ingest import Announcement, Failure, NotStoredError, Original, ingest
from appliance.archive.partitions.online import MB, OnlineVolume
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import study_states
from appliance.archive.tiers.tiered_storage import NoRoomError, TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import Attributes, integer_of, tags_of, text_of
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import FileSource, open_source
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.tasks import EncodingTask
from appliance.errors import ApplianceError
from appliance.settings.rules.compression import CompressionRule, Method

log = logging.getLogger(__name__)

LOSSLESS_SYNTAXES = {
    Method.JPEG_LOSSLESS: syntaxes.SV1,
    Method.JPEG_LS: syntaxes.JPEG_LS,
    Method.JPEG_2000: syntaxes.J2K_LOSSLESS,
}

_STEP = 1000
_WORKING_COPIES = 3
_TAGS = tags_of("LossyImageCompression SeriesInstanceUID")
_UID_SPACE = uuid.UUID("5f0c8a5e-6d0b-4c57-9b1e-2a7d3c41e9b6")


class Result(StrEnum):
    COMPRESSED = "compressed"
    COPIED = "lossy_copies"
    LEFT_ALONE = "left_alone"
    POSTPONED = "postponed"  # Through no fault of the object.


@dataclass(frozen=True)
class Due:
    """A stored file with the compression rules that are still to be applied to it."""

    file: StoredFile
    received_s: float
    rules: tuple[CompressionRule, ...]  # Lossy ones first, while the file is still current.


@lru_cache(maxsize=256)
def matcher(rule: CompressionRule) -> Test:
    try:
        return compile_keys(dict(rule.when), Rules())
    except (BadKeyError, ValueError) as error:
        raise ApplianceError(f"a compression rule has a bad condition: {error}") from None


def due(online: OnlineVolume, tick: Tick, *, after: int = 0, study: str | None = None) -> Iterator[Due]:
    """Yield the online images that a compression rule is still to be applied to, in order of file number.

    Files that arrive meanwhile are not included.
    """
    rules = sorted(online.settings_file.current().compression, key=lambda rule: not rule.is_lossy)
    with online.partition().reading() as db:
        if study is None:
            last = totals_table.get(db).last_file
            spans = [(first, min(first + _STEP - 1, last)) for first in range(after + 1, last + 1, _STEP)]
        else:
            spans = [(file.number, file.number) for file in instance_table.files_of(db, study, current_only=True)]
    for span in spans if rules else ():
        tick()
        with online.partition().reading() as db:
            found = list(_due_within(db, span, rules))
        yield from found


def _due_within(db: sqlite3.Connection, span: tuple[int, int], rules: list[CompressionRule]) -> Iterator[Due]:
    # What came compressed would be compared only with our own reading of it, so no lossless rule replaces it.
    takes = {rule: syntaxes.LOSSLESS if rule.is_lossy else syntaxes.UNCOMPRESSED for rule in rules}
    for instance in instance_table.online_between(db, *span, {syntax for some in takes.values() for syntax in some}):
        if "Rows" not in instance.attributes:
            continue
        fitting = [rule for rule in rules if instance.syntax in takes[rule] and matcher(rule)(instance.attributes)]
        if not fitting:
            continue
        received_s, tried = study_states.seconds_of(instance.received), compression_table.of_file(db, instance.number)
        if open_ones := tuple(
            rule
            for rule in fitting
            if not (rule.after and time.time() - received_s < rule.after_s)
            and not (_label(rule) in tried or (rule.is_lossy and None in tried.values()))
        ):
            yield Due(instance_table.file_in_row(db, instance.number), received_s, open_ones)


def apply(storage: TieredStorage, one: Due, tick: Tick) -> list[Result]:
    """Compress a file by the first lossy rule that works and the first lossless one, and return the results.

    Raises NoRoomError while the gate is closed.
    """
    file, partition, results = one.file, storage.partition, list[Result]()
    for rule in one.rules:
        if rule.is_lossy and Result.COPIED in results:
            continue
        if lack := storage.lack_of_room():
            raise NoRoomError(lack)
        with partition.reading() as db:
            if instance_table.current_file(db, file.sop_instance_uid) != file:
                break
        try:
            with partition.files.open_checked(file, tick) as fd:  # Not through `open`, which would recall it.
                results.append(_compress(storage, fd, Original(file, checked_meta(fd, file)), rule, tick))
        except ConversionError as error:
            _note(storage.partition, file, rule, str(error))
            results.append(Result.LEFT_ALONE)
        except DamagedFileError as fault:
            storage.note_damage(file, ONLINE, fault)
            results.append(Result.POSTPONED)
        except (NotStoredError, OSError) as error:
            log.warning("instance %s: its compression is postponed: %s", file.sop_instance_uid, error)
            results.append(Result.POSTPONED)
        if results[-1] is Result.POSTPONED:
            break
        if results[-1] is Result.COPIED:
            _note(storage.partition, file, rule, None)
    return results


def _compress(storage: TieredStorage, fd: int, original: Original, rule: CompressionRule, tick: Tick) -> Result:
    file, meta = original.file, original.meta
    image = scan(open_source(fd, file.offset, file.length, file.syntax), file.syntax, _TAGS).attributes
    if text_of(image, "LossyImageCompression") == "01":
        raise ConversionError("it has been through lossy compression")
    uid = series_uid = ""
    if rule.is_lossy and not storage.settings.lossy_keeps_uid:
        uid = _derived_uid(file.sop_instance_uid, meta.origin or meta.fingerprint)
        series_uid = _derived_uid(text_of(image, "SeriesInstanceUID"))
        with storage.partition.reading() as db:
            if instance_table.versions(db, uid):
                return Result.COPIED
    if not _has_room(storage, file):
        return Result.POSTPONED
    syntax = _syntax(rule, image)
    task = EncodingTask(file.offset, file.length, file.syntax, syntax, rule.level, uid, series_uid, is_kept=True)
    with tempfile.TemporaryFile(dir=storage.partition.files.incoming) as target:
        storage.decoders.compress(task, fd, target.fileno(), tick)
        if (length := os.fstat(target.fileno()).st_size) >= file.length:
            raise ConversionError("it does not shrink")
        announced = Announcement(
            file.sop_class_uid, uid or file.sop_instance_uid, syntax, meta.source_ae_title, meta.charset, original
        )
        try:
            ingest(storage, announced, FileSource(target.fileno(), 0, length).chunks(length))
        except NotStoredError as error:
            if error.failure is Failure.DOES_NOT_MATCH_CLASS:  # The original came before full_validation was set.
                raise ConversionError(str(error)) from None
            raise
    return Result.COPIED if uid else Result.COMPRESSED


def _has_room(storage: TieredStorage, file: StoredFile) -> bool:
    """Tell whether the data disk, and the volumes if need be, can take the result of compressing a file.

    An original on a volume stays until its result is there too. Without a volume for that, the disk would fill.
    """
    with storage.partition.reading() as db:
        wanted = storage.settings.volume_copies if copy_table.of_file(db, file.number) else 0
    if wanted and sum(volume.is_writable() for volume in storage.volumes().values()) < wanted:
        return False
    return (storage.online.space().free_mb - storage.settings.min_free_mb) * MB >= _WORKING_COPIES * file.length


def _syntax(rule: CompressionRule, image: Attributes) -> str:
    if rule.method is Method.JPEG_LOSSY:
        return syntaxes.BASELINE if integer_of(image, "BitsAllocated") == 8 else syntaxes.EXTENDED
    return syntaxes.J2K if rule.is_lossy else LOSSLESS_SYNTAXES[rule.method]


def _derived_uid(*parts: str) -> str:
    """Derive a UID from these strings (PS3.5 B.2).

    It is the same each time, so that work that is repeated after a crash makes no second copy.
    """
    return f"2.25.{uuid.uuid5(_UID_SPACE, ' '.join(parts)).int}"


def _label(rule: CompressionRule) -> str:
    return f"{rule.method} {rule.level}" if rule.level else rule.method


def _note(partition: Partition, file: StoredFile, rule: CompressionRule, reason: str | None) -> None:
    with partition.changing() as db:
        compression_table.note(db, file.number, _label(rule), reason)


def forget_the_gone(partition: Partition) -> None:
    with partition.reading() as db:
        gone = compression_table.orphans(db)
    if gone:
        with partition.changing() as db:
            compression_table.forget(db, gone)
