"""Find the data set in a file that someone else wrote. What the bytes show counts for more than the meta header."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass

from pydicom.datadict import DicomDictionary
from pydicom.valuerep import STANDARD_VR

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import Attributes, Decoder, tags_of, text_of
from appliance.encoding.dataset.elements import ITEM, PIXEL_DATA, UNDEFINED, Element, Walker, encode_header
from appliance.encoding.dataset.scan import IMAGE_TAGS, MAX_INDEXED_BYTES, Scan, pixel_shortfall
from appliance.encoding.dataset.source import FileSource, MalformedError, Source, open_source
from appliance.encoding.dataset.syntaxes import EXPLICIT_LAYOUT, layout_of
from appliance.encoding.images import codestreams

MAX_META_ELEMENTS = 64

_PAPYRUS = "1.2.840.10008.1.20"  # Implicit VR by another name.
_VRS = frozenset(vr.value.encode() for vr in STANDARD_VR)
_ENOUGH_ELEMENTS = 3  # Standard ones in a row, for a file with no header to count as DICOM.
_WANTED = tags_of(
    """
    SpecificCharacterSet SOPClassUID SOPInstanceUID StudyDate AccessionNumber Modality StudyDescription PatientName
    PatientID IssuerOfPatientID PatientBirthDate PatientSex StudyInstanceUID"""
)
_LAST_WANTED = max(_WANTED)


@dataclass(frozen=True)
class Content:
    """The data set found in a file: where it lies, how it is encoded, and its identifying attributes."""

    meta: Attributes
    offset: int
    length: int
    syntax: str  # How its elements are laid out; `true_syntax` also looks at the pixels.
    attributes: Attributes  # Enough to list it.
    is_directory: bool

    def source(self, fd: int) -> Source:
        return open_source(fd, self.offset, self.length, self.syntax)


def recognise(fd: int) -> Content | None:
    """Locate the data set in a file, or return None if the file is not DICOM.

    Raises MalformedError if it is DICOM and its meta header cannot be read.
    """
    size, lead = os.fstat(fd).st_size, os.pread(fd, 132, 0)
    start = 132 if lead[128:] == b"DICM" else 4 if lead[:6] == b"DICM\x02\x00" else 0
    source = FileSource(fd, start, size - start)
    try:
        meta = _meta(source)
    except MalformedError:
        if start:
            raise MalformedError("its meta header is damaged or cut off") from None
        return None
    offset, head = start + source.position, source.peek(8)
    declared = text_of(meta, "TransferSyntaxUID")
    is_marked = bool(start or declared)
    if not (is_marked or _begins_data_set(head)):
        return None
    syntax = _layout_syntax(head, declared)
    attributes, tags = _leading(open_source(fd, offset, size - offset, syntax), syntax)
    if not is_marked and "SOPInstanceUID" not in attributes and not _is_plausible(tags):
        return None
    is_directory = not text_of(attributes, "SOPInstanceUID") and (
        text_of(meta, "MediaStorageSOPClassUID") == "1.2.840.10008.1.3.10" or any(tag >> 16 == 4 for tag in tags)
    )
    return Content(meta, offset, size - offset, syntax, attributes, is_directory)


def true_syntax(fd: int, content: Content) -> str:
    """Choose the transfer syntax to store the file under, by its header and pixels.

    Raises MalformedError if none fits.
    """
    declared = text_of(content.meta, "TransferSyntaxUID")
    # A private syntax can look like a standard one and mean other pixels, as GE's big-endian one does.
    if re.fullmatch(r"\d+(\.\d+){3,}", declared) and declared not in {*syntaxes.SUPPORTED, _PAPYRUS}:
        raise MalformedError(f"the archive does not take the transfer syntax {syntaxes.name_of(declared[:64])}")
    walker, image = Walker(content.source(fd)), Attributes()
    decoder = Decoder(walker, 1024)
    for element in walker.data_set(layout_of(content.syntax), IMAGE_TAGS | {PIXEL_DATA}):
        if element.tag in IMAGE_TAGS:
            decoder.take(element, image)
        elif element.tag == PIXEL_DATA and element.length == UNDEFINED and content.syntax != syntaxes.DEFLATED:
            return _compressed_syntax(walker, element, declared)
        elif element.tag == PIXEL_DATA:
            start = walker.source.peek(min(element.length, 4))
            has_items = start == encode_header(ITEM, "", 0, EXPLICIT_LAYOUT)[:4]
            is_short = pixel_shortfall(Scan(image, pixel_bytes=element.length), syntaxes.EXPLICIT)
            return declared if declared in syntaxes.ENCAPSULATED and (has_items or is_short) else content.syntax
    return declared if declared in syntaxes.ENCAPSULATED and content.syntax == syntaxes.EXPLICIT else content.syntax


def _meta(source: Source) -> Attributes:
    """Read group 2, whose length is often wrong, and the command set that some receivers leave in their files."""
    walker, meta = Walker(source, MAX_META_ELEMENTS), Attributes()
    decoder, elements = Decoder(walker, 1024), walker.data_set(EXPLICIT_LAYOUT)
    while (head := source.peek(8))[:2] in (b"\x02\x00", b"\x00\x00") and any(head):
        element = next(elements)
        if element.length == UNDEFINED:
            raise MalformedError("an element of the meta header has no length")
        decoder.take(element, meta)
        source.skip_to(element.start + element.length)
    return meta


def _begins_data_set(head: bytes) -> bool:
    """Whether these bytes could start a data set. The SOP UIDs are in group 8, so no later group can come first."""
    return len(head) == 8 and 0 in head[:2] and 3 <= head[0] + head[1] <= 8


def _layout_syntax(head: bytes, declared: str) -> str:
    if declared == syntaxes.DEFLATED and not _begins_data_set(head):
        return declared
    if head[4:6] not in _VRS:
        return syntaxes.IMPLICIT
    return syntaxes.BIG_ENDIAN if head[0] < head[1] else syntaxes.EXPLICIT


def _leading(source: Source, syntax: str) -> tuple[Attributes, list[int]]:
    """The attributes at the start, as far as they can be read, and the first tags."""
    walker, attributes, tags = Walker(source), Attributes(), list[int]()
    decoder = Decoder(walker, MAX_INDEXED_BYTES)
    with suppress(MalformedError):  # Ingest will say what is wrong.
        for element in walker.data_set(layout_of(syntax)):
            if len(tags) <= _ENOUGH_ELEMENTS:
                tags.append(element.tag)
            if element.tag in _WANTED:
                decoder.take(element, attributes)
            if element.tag >> 16 == 4 and element.is_sequence:
                break
            if element.tag >= _LAST_WANTED and "StudyInstanceUID" in attributes:
                break
    return attributes, tags


def _is_plausible(tags: list[int]) -> bool:
    return tags == sorted(set(tags)) and sum(tag in DicomDictionary for tag in tags) >= _ENOUGH_ELEMENTS


def _compressed_syntax(walker: Walker, pixels: Element, declared: str) -> str:
    if declared in (syntaxes.ENCAPSULATED - syntaxes.DECODABLE) | syntaxes.NATIVE_FRAMES:
        return declared
    fragments = (one for at, one in enumerate(walker.fragments(pixels)) if at and one.length)
    first = next(fragments, None)
    fitting = codestreams.syntaxes_of(walker.source.peek(min(first.length, codestreams.HEAD_BYTES))) if first else ()
    if declared in (fitting or syntaxes.DECODABLE):
        return declared
    if not fitting:
        raise MalformedError("its pixels are compressed, and neither its header nor their first bytes say how")
    return fitting[0]
