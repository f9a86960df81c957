"""Read a DICOMDIR that anyone wrote: record by record to see what it names, or as a tree to add to it."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, tags_of, text_of
from appliance.encoding.dataset.elements import UNDEFINED, Element, Walker
from appliance.encoding.dataset.source import FileSource, LimitError, MalformedError
from appliance.encoding.dataset.syntaxes import DEFLATED, EXPLICIT_LAYOUT, layout_of
from appliance.encoding.dataset.transcode import ConversionError, transcode
from appliance.encoding.directory.dicomdir import RECORD_SEQUENCE
from appliance.encoding.recognition import Content

MAX_TREE_BYTES = 128 * 1024**2
MAX_TREE_DEPTH = 16
_MAX_ELEMENTS = 200_000_000

_FIRST = "OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity"
_NEXT = "OffsetOfTheNextDirectoryRecord"
_LOWER = "OffsetOfReferencedLowerLevelDirectoryEntity"
_LINKS = tags_of(f"{_NEXT} RecordInUseFlag {_LOWER}")
_OFFSETS = tags_of(f"{_FIRST} OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity FileSetConsistencyFlag")
_ROOT_KEYS = tags_of(f"FileSetID FileSetDescriptorFileID {_FIRST}")
_KEYS = _LINKS | tags_of(
    """
    DirectoryRecordType ReferencedFileID MRDRDirectoryRecordOffset ReferencedSOPClassUIDInFile
    ReferencedSOPInstanceUIDInFile ReferencedTransferSyntaxUIDInFile SpecificCharacterSet PatientName PatientID
    IssuerOfPatientID PatientBirthDate PatientSex StudyInstanceUID SeriesInstanceUID"""
)


@dataclass(frozen=True)
class Reference:
    """A file that a DICOMDIR names."""

    file_id: tuple[str, ...]
    sop_instance_uid: str
    study_uid: str  # Empty if the offsets do not tell.


@dataclass(eq=False)
class Node:
    """A directory record, with the records below it."""

    keys: Attributes  # Those that say what it stands for.
    body: bytes  # As in `dicomdir.Record`.
    below: list["Node"] = field(default_factory=list)


@dataclass(frozen=True)
class Tree:
    """A whole DICOMDIR in memory: its records, and the encoded elements before and after them."""

    keys: Attributes
    head: bytes
    roots: list[Node]
    tail: bytes = b""


@dataclass(frozen=True)
class _Item:
    offset: int  # In the file, as the links count.
    start: int
    end: int
    keys: Attributes


def file_id_of(keys: Attributes, key: str = "ReferencedFileID") -> tuple[str, ...]:
    """Split a File ID into its components. Some writers separate them with slashes, or begin with a dot."""
    return tuple(part for part in text_of(keys, key).replace("/", "\\").split("\\") if part not in ("", "."))


def references(fd: int, content: Content) -> Iterator[Reference]:
    """Yield the files that the DICOMDIR names, whether or not its offsets are right.

    Raises MalformedError where the records break off.
    """
    studies: dict[int | None, str] = {}  # For the records that are still to come.
    for item in _items(fd, content, {}, []):
        study = studies.pop(item.offset, "")
        studies[integer_of(item.keys, _NEXT)] = study
        if text_of(item.keys, "DirectoryRecordType") == "STUDY":
            study = text_of(item.keys, "StudyInstanceUID")
        studies[integer_of(item.keys, _LOWER)] = study
        if (file_id := file_id_of(item.keys)) and _is_in_use(item):
            yield Reference(file_id, text_of(item.keys, "ReferencedSOPInstanceUIDInFile"), study)


def read_tree(fd: int, content: Content) -> Tree:
    """Read the whole DICOMDIR as a tree. Raises MalformedError unless all that it says can be written again."""
    if content.length > MAX_TREE_BYTES:
        raise LimitError(f"it is larger than {MAX_TREE_BYTES >> 20} MiB")
    if content.syntax == DEFLATED:
        raise MalformedError("it is deflated")
    keys, sequence = Attributes(), list[int]()
    waiting = {item.offset: item for item in _items(fd, content, keys, sequence)}

    def explicit(start: int, end: int, without: frozenset[int]) -> bytes:
        source, target = FileSource(fd, content.offset + start, end - start), io.BytesIO()
        try:
            transcode(
                source,
                layout_of(content.syntax),
                target,
                EXPLICIT_LAYOUT,
                keep_encapsulated=True,
                edits={0: dict.fromkeys(without)},
            )
        except ConversionError as error:
            raise MalformedError(str(error)) from None
        return target.getvalue()

    def entity(offset: int | None, depth: int) -> list[Node]:
        nodes = []
        while offset:
            if depth >= MAX_TREE_DEPTH:
                raise LimitError(f"its records are nested more than {MAX_TREE_DEPTH} deep")
            if not (item := waiting.pop(offset, None)):
                raise MalformedError(f"offset {offset} leads to no record, or to one for the second time")
            if integer_of(item.keys, "MRDRDirectoryRecordOffset"):
                raise MalformedError("it has records of the retired type MRDR")
            below = entity(integer_of(item.keys, _LOWER), depth + 1)
            if _is_in_use(item):
                nodes.append(Node(item.keys, explicit(item.start, item.end, _LINKS), below))
            offset = integer_of(item.keys, _NEXT)
        return nodes

    roots = entity(integer_of(keys, _FIRST), 0)
    if any(_is_in_use(item) and file_id_of(item.keys) for item in waiting.values()):
        raise MalformedError("it has records that no offset leads to")
    return Tree(keys, explicit(0, sequence[0], _OFFSETS), roots, explicit(sequence[1], content.length, frozenset()))


def _items(fd: int, content: Content, root_keys: Attributes, span: list[int]) -> Iterator[_Item]:
    """Yield the directory records in file order.

    It also fills `root_keys`, and `span` with where the sequence of records begins and ends.
    """
    walker = Walker(content.source(fd), _MAX_ELEMENTS)
    root = Decoder(walker, 1024)
    for element in walker.data_set(layout_of(content.syntax)):
        if element.tag in _ROOT_KEYS:
            root.take(element, root_keys)
        elif element.tag == RECORD_SEQUENCE:
            if element.length != UNDEFINED and element.start + element.length > content.length:
                element.length = UNDEFINED  # Read what there is, up to the cut.
            for item, elements in walker.items(element, _KEYS):
                keys = _keys(walker, elements)
                end = walker.source.position - (8 if item.length == UNDEFINED else 0)
                yield _Item(content.offset + item.start - 8, item.start, end, keys)
            span += (element.start - (12 if element.vr else 8), walker.source.position)
            return
    raise MalformedError("it has no Directory Record Sequence")


def _keys(walker: Walker, elements: Iterator[Element]) -> Attributes:
    decoder, keys = Decoder(walker, 4096), Attributes()
    for element in elements:
        if element.tag in _KEYS:
            decoder.take(element, keys)
    return keys


def _is_in_use(item: _Item) -> bool:
    return integer_of(item.keys, "RecordInUseFlag") != 0
