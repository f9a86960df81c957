"""Import the files that a survey of a medium found, through the same ingest path as C-STORE."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from appliance.archive.intake.ingest import Announcement, Failure, NotStoredError, ingest
from appliance.archive.partitions.partition import Outcome
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.dataset import classes, part10
from appliance.encoding.dataset.attributes import text_of
from appliance.encoding.dataset.source import FileSource, MalformedError
from appliance.encoding.recognition import Content, recognise, true_syntax
from appliance.media.folders import Folder, Skipped
from appliance.media.survey import Study, Survey, reason_of

SOURCE_AE_TITLE = "MEDIA"

# The archive's own trouble, which the next file would meet too.
_STOPPING = (Failure.DISK_FULL, Failure.QUOTA, Failure.FILE_SYSTEM, Failure.INDEX, Failure.MEMORY)


@dataclass
class Imported:
    """The result of an import: the outcomes, the files skipped, and what stopped it early if anything did."""

    skipped: list[Skipped]
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    stopped_by: str | None = None
    not_tried: int = 0


def store(
    storage: TieredStorage,
    found: Survey,
    chosen: Sequence[Study],
    progress: Callable[[int, int], None],
) -> Imported:
    others = {study.uid for study in found.studies} - {study.uid for study in chosen}
    wanted = {study.uid for study in chosen} | {""}
    result = Imported([one for one in found.skipped if not others or one.study_uid in wanted])
    total = result.not_tried = sum(len(study.names) for study in chosen)
    result.stopped_by = storage.online.gate() if total else None
    for name in (name for study in chosen for name in study.names):
        if result.stopped_by:
            break
        try:
            result.outcomes[_store_file(storage, found.folder, name)] += 1
        except (NotStoredError, MalformedError, OSError) as error:
            if isinstance(error, NotStoredError) and error.failure in _STOPPING:
                result.stopped_by = str(error)
                break
            result.skipped.append(Skipped(name, reason_of(error), is_fault=True))
        result.not_tried -= 1
        progress(total - result.not_tried, total)
    return result


def _store_file(storage: TieredStorage, folder: Folder, name: str) -> Outcome:
    with folder.open(name) as fd:
        if not (content := recognise(fd)):
            raise MalformedError("it has changed since it was listed")
        sop_class, uid = (text_of(content.attributes, key) for key in ("SOPClassUID", "SOPInstanceUID"))
        if sop_class and not classes.is_storage(sop_class):
            raise MalformedError("its SOP class is not one for storage")
        ours = _our_header(fd, content)
        charset = ours.charset if ours else None
        announced = Announcement(sop_class, uid, true_syntax(fd, content), SOURCE_AE_TITLE, charset)
        return ingest(storage, announced, _chunks(fd, content, ours.sha256 if ours else None)).outcome


def _our_header(fd: int, content: Content) -> part10.FileMeta | None:
    """Return the archive's own header, with its checksum, if the file came off one of our volumes.

    If the length differs, the file was edited and the header is stale, so this returns None.
    """
    try:
        meta, offset = part10.read_meta(fd)
    except MalformedError:
        return None
    return meta if (offset, meta.length) == (content.offset, content.length) else None


def _chunks(fd: int, content: Content, sha256: str | None) -> Iterator[bytes]:
    digest = hashlib.sha256()
    try:
        for chunk in FileSource(fd, content.offset, content.length).chunks(content.length):
            if sha256:
                digest.update(chunk)
            yield chunk
    except OSError as error:  # Ingest would take it for a failure of the archive's disk.
        raise MalformedError(reason_of(error)) from None
    if sha256 and digest.hexdigest() != sha256:
        raise MalformedError("it does not match the checksum in its header")
