"""Write a DICOMDIR in constant memory (PS3.3 Annex F, PS3.10 section 8).

pydicom's FileSet holds every record in memory, copies each file, and refuses an object that lacks a Type 1 key.
"""

import re
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from appliance.encoding.dataset import charsets, classes
from appliance.encoding.dataset.attributes import Attributes, encode, integer_of, text_of, texts
from appliance.encoding.dataset.elements import ITEM, UNDEFINED, encode_header
from appliance.encoding.dataset.part10 import IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION
from appliance.encoding.dataset.syntaxes import EXPLICIT, EXPLICIT_LAYOUT
from appliance.encoding.directory.record_keys import keys_of, person
from appliance.encoding.directory.record_types import record_type
from appliance.errors import ApplianceError

NAME = "DICOMDIR"
SOP_CLASS = "1.2.840.10008.1.3.10"
LEVELS = ("PATIENT", "STUDY", "SERIES")
RECORD_SEQUENCE = 0x00041220
MAX_BYTES = UNDEFINED - 1  # Offsets have 32 bits.

_FILE_ID = re.compile(r"[A-Z0-9_]{1,8}(\\[A-Z0-9_]{1,8}){0,7}")  # PS3.10 8.2 and 8.5
# A record begins with the offset of the next, the In-use Flag and the offset of the first below it.
_LINKS = struct.Struct("<8sL18sL")
_NEXT = encode_header(0x00041400, "UL", 4, EXPLICIT_LAYOUT)
_IN_USE = encode_header(0x00041410, "US", 2, EXPLICIT_LAYOUT) + b"\xff\xff"
_LOWER = encode_header(0x00041420, "UL", 4, EXPLICIT_LAYOUT)
_NEXT_AT = 16


@dataclass(frozen=True)
class Member:
    """A file of the file set. Its attributes may be missing or malformed; `record_types.TAGS` are those that count."""

    file_id: tuple[str, ...]
    sop_class_uid: str
    sop_instance_uid: str
    syntax: str
    attributes: Attributes


@dataclass(frozen=True)
class Record:
    depth: int  # 0 at the root.
    body: bytes  # Its elements from Directory Record Type on, in Explicit VR Little Endian.


def write(
    target: BinaryIO,
    file_set_id: str,
    file_set_uid: str,
    members: Iterable[Member],
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Write a DICOMDIR that lists `members`, which must come grouped by patient, study and series.

    Raises ValueError for a File ID that DICOM forbids.
    """
    write_records(target, file_set_uid, identification(file_set_id), _records(members), tick=tick)


def identification(file_set_id: str) -> bytes:
    """Encode the File-set ID, which precedes the offsets. It is fitted to the 16 characters that it may have."""
    return encode({"FileSetID": re.sub(r"[^A-Z0-9]", "_", file_set_id.upper())[:16]}, EXPLICIT_LAYOUT)


def file_header(sop_class_uid: str, sop_instance_uid: str, syntax: str, private: str = "") -> bytes:
    """The preamble and meta header of a file for others to read."""
    ours: Attributes = {"PrivateInformationCreatorUID": IMPLEMENTATION_CLASS_UID, "PrivateInformation": private}
    group = encode(
        {
            "FileMetaInformationVersion": "\x00\x01",
            "MediaStorageSOPClassUID": sop_class_uid,
            "MediaStorageSOPInstanceUID": sop_instance_uid,
            "TransferSyntaxUID": syntax,
            "ImplementationClassUID": IMPLEMENTATION_CLASS_UID,
            "ImplementationVersionName": IMPLEMENTATION_VERSION,
            **(ours if private else {}),
        },
        EXPLICIT_LAYOUT,
    )
    return bytes(128) + b"DICM" + encode({"FileMetaInformationGroupLength": str(len(group))}, EXPLICIT_LAYOUT) + group


def level_record(level: str, member: Member) -> bytes:
    """The body of the PATIENT, STUDY or SERIES record above a member."""
    return _body(level, member, {})


def file_record(member: Member) -> bytes:
    file_id = "\\".join(member.file_id)
    if not _FILE_ID.fullmatch(file_id):
        raise ValueError(f"{file_id} is not a File ID: up to 8 parts of up to 8 capitals, digits and underscores")
    reference: Attributes = {
        "ReferencedFileID": file_id,
        "ReferencedSOPClassUIDInFile": member.sop_class_uid,
        "ReferencedSOPInstanceUIDInFile": member.sop_instance_uid,
        "ReferencedTransferSyntaxUIDInFile": member.syntax,
    }
    kind = record_type(member.sop_class_uid, has_pixels=bool(integer_of(member.attributes, "Rows")))
    return _body(kind, member, reference)


def write_records(
    target: BinaryIO,
    file_set_uid: str,
    head: bytes,
    records: Iterable[Record],
    tail: bytes = b"",
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Write a DICOMDIR from encoded records, and fill in the offsets that link them.

    Each record must come before those below it. `head` and `tail` are the elements before and after the directory.
    """
    base = target.tell()
    lead = file_header(SOP_CLASS, file_set_uid, EXPLICIT) + head

    def patch(offset: int, data: bytes) -> None:
        end = target.tell()
        target.seek(base + offset)
        target.write(data)
        target.seek(end)

    start = position = target.write(lead + _root(0, 0, 0))
    latest: list[int] = []  # The offset of the last record at each depth, down to the present one.
    rest = iter(records)
    record = next(rest, None)
    while record:
        following = next(rest, None)
        if len(latest) > record.depth + 1:  # Its elder had others below it, and so could not know this offset.
            patch(latest[record.depth] + _NEXT_AT, position.to_bytes(4, "little"))
        latest[record.depth :] = [position]
        length = _LINKS.size + len(record.body)
        if (position := position + 8 + length) > MAX_BYTES:
            raise ApplianceError("a DICOMDIR cannot be larger than 4 GiB; put fewer files in one file set")
        step = following.depth - record.depth if following else -1
        links = _LINKS.pack(_NEXT, position if step == 0 else 0, _IN_USE + _LOWER, position if step == 1 else 0)
        target.write(encode_header(ITEM, "", length, EXPLICIT_LAYOUT) + links + record.body)
        record = following
        tick()
    target.write(tail)
    if latest:
        patch(len(lead), _root(start, latest[0], position - start))


def _root(first: int, last: int, length: int) -> bytes:
    offsets: Attributes = {
        "OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity": str(first),
        "OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity": str(last),
        "FileSetConsistencyFlag": "0",
    }
    return encode(offsets, EXPLICIT_LAYOUT) + encode_header(RECORD_SEQUENCE, "SQ", length, EXPLICIT_LAYOUT)


def _records(members: Iterable[Member]) -> Iterator[Record]:
    above: tuple[object, ...] = ()
    for member in members:
        uids = (text_of(member.attributes, key) for key in ("StudyInstanceUID", "SeriesInstanceUID"))
        path = () if member.sop_class_uid in classes.NON_PATIENT else (person(member.attributes), *uids)
        for depth in range(len(path)):
            if path[: depth + 1] != above[: depth + 1]:
                yield Record(depth, level_record(LEVELS[depth], member))
        yield Record(len(path), file_record(member))
        above = path


def _body(kind: str, member: Member, reference: Attributes) -> bytes:
    keys = keys_of(kind, member.attributes, member.sop_class_uid, member.sop_instance_uid)
    # Latin-1 where it will do, and else the instance's own set, since old viewers know no UTF-8.
    own = text_of(member.attributes, "SpecificCharacterSet") if max("".join(texts(keys)), default="") > "\xff" else ""
    charset = charsets.for_answer(texts(keys), charsets.named(own))
    if charset.term:
        keys["SpecificCharacterSet"] = charset.term
    return encode(keys | reference | {"DirectoryRecordType": kind}, EXPLICIT_LAYOUT, charset)
