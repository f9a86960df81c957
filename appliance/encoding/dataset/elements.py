"""Walk a data set element by element without loading values, and write element headers (PS3.5 section 7).

pydicom reads a whole object into memory, and passes over one that is cut off. This walker does neither. It is
tolerant of how an element is written and strict about whether it is whole.
"""

import struct
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import lru_cache

from pydicom.datadict import dictionary_VR
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32, STANDARD_VR

from appliance.encoding.dataset.source import CHUNK_BYTES, CutOffError, LimitError, MalformedError, Source
from appliance.encoding.dataset.syntaxes import IMPLICIT_LAYOUT, Layout

MAX_DEPTH = 64
MAX_ELEMENTS = 20_000_000

UNDEFINED = 0xFFFFFFFF
ITEM = 0xFFFEE000
ITEM_END = 0xFFFEE00D
SEQUENCE_END = 0xFFFEE0DD
PIXEL_DATA = 0x7FE00010

_VRS = {vr.value.encode(): vr.value for vr in STANDARD_VR}
_LONG_VRS = frozenset(vr.value for vr in EXPLICIT_VR_LENGTH_32)
_SHORT_VRS = {code: vr for code, vr in _VRS.items() if vr not in _LONG_VRS}
_NO_LIMIT = 1 << 63
_PIXEL_GROUP = PIXEL_DATA >> 16
# Indexed by `little_endian`.
_PLAIN = (struct.Struct(">HHL"), struct.Struct("<HHL"))
_SHORT = (struct.Struct(">HH2sH"), struct.Struct("<HH2sH"))
_LONG = (struct.Struct(">HH2s2xL"), struct.Struct("<HH2s2xL"))

# Given a tag, its VR as written, its value, and whether that is little endian.
Taker = Callable[[int, str, bytes, bool], None]


@dataclass(slots=True)
class Element:
    """An element's header and position. The walker stands at its value until the next element is asked for."""

    tag: int
    vr: str  # As written; empty in implicit VR.
    length: int
    start: int
    layout: Layout
    depth: int

    @property
    def header_start(self) -> int:
        return self.start - (12 if self.vr in _LONG_VRS else 8)

    @property
    def is_encapsulated(self) -> bool:
        return self.length == UNDEFINED and (self.tag == PIXEL_DATA or self.vr in ("OB", "OW"))

    @property
    def is_sequence(self) -> bool:
        if self.length == UNDEFINED:
            return not self.is_encapsulated
        return self.vr == "SQ" or (not self.vr and standard_vr(self.tag) == "SQ")


def format_tag(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


@lru_cache(maxsize=8192)
def standard_vr(tag: int) -> str:
    """The dictionary's VR, which may be a choice such as `US or SS`; UN for what it does not know."""
    if tag & 0x10000:
        return "LO" if 0x10 <= tag & 0xFFFF <= 0xFF else "UN"
    try:
        return dictionary_VR(tag)
    except KeyError:
        return "UN"


def encode_header(tag: int, vr: str, length: int, layout: Layout) -> bytes:
    group, number = tag >> 16, tag & 0xFFFF
    if not layout.explicit or group == 0xFFFE:
        return _PLAIN[layout.little_endian].pack(group, number, length)
    if vr in _LONG_VRS:
        return _LONG[layout.little_endian].pack(group, number, vr.encode(), length)
    if length > 0xFFFF:  # PS3.5 6.2.2
        return _LONG[layout.little_endian].pack(group, number, b"UN", length)
    return _SHORT[layout.little_endian].pack(group, number, vr.encode(), length)


class Walker:
    """Reads a data set's element headers in order, from a `Source`.

    For each element, the caller takes the whole value, items or fragments, or nothing; the rest is skipped.
    """

    def __init__(self, source: Source, max_elements: int = MAX_ELEMENTS) -> None:
        self.source = source
        self._max_elements = max_elements
        self._count = 0
        self.lacks_delimiter = False  # Whether zeros stood in the place of the one that ends Pixel Data.

    def data_set(
        self, layout: Layout, wanted: Container[int] | None = None, taker: Taker | None = None
    ) -> Iterator[Element]:
        """Yield the top-level elements.

        With `wanted`, others may be left out, and wanted ones with a short, plain value may go to `taker` instead. Data
        in explicit VR is recognised even if it was announced as implicit.
        """
        if not layout.explicit and self.source.peek(6)[4:] in _VRS:
            layout = Layout(explicit=True, little_endian=True)
        return self._elements(layout, None, 0, wanted, taker)

    def items(
        self, sequence: Element, wanted: Container[int] | None = None
    ) -> Iterator[tuple[Element, Iterator[Element]]]:
        """Each item's header, with its elements, which the caller must run through."""
        if sequence.depth >= MAX_DEPTH:
            raise LimitError(f"sequences are nested more than {MAX_DEPTH} deep")
        layout = IMPLICIT_LAYOUT if sequence.vr == "UN" else sequence.layout  # PS3.5 6.2.2
        for item in self._item_headers(sequence, layout):
            if sequence.vr == "UN" and item.length and self.source.peek(6)[4:] in _VRS:
                item.layout = sequence.layout  # Relabelled as UN, but not re-encoded.
            end = UNDEFINED if item.length == UNDEFINED else item.start + item.length
            yield item, self._elements(item.layout, end, sequence.depth + 1, wanted)

    def fragments(self, pixels: Element) -> Iterator[Element]:
        """The offset table and the fragments of encapsulated data.

        Some writers end the image's own with zeros for a delimiter. `scan` checks that the frames are then whole.
        """
        for item in self._item_headers(pixels, pixels.layout):
            if item.length == UNDEFINED:
                raise MalformedError(f"a fragment of {format_tag(pixels.tag)} has no length", pixels.tag)
            yield item
            self.source.skip_to(item.start + item.length)

    def end_of(self, element: Element) -> int:
        """Skip the element, and return the position after it."""
        self._finish(element)
        return self.source.position

    def _item_headers(self, parent: Element, layout: Layout) -> Iterator[Element]:
        end = None if parent.length == UNDEFINED else parent.start + parent.length
        while end is None or self.source.position < end:
            self._spend()
            if (parent.tag, parent.depth) == (PIXEL_DATA, 0) and (head := self.source.peek(8)) and not any(head):
                self.source.position += len(head)
                self.lacks_delimiter = True
                return
            group, number, length = _PLAIN[layout.little_endian].unpack(self.source.read(8))
            tag = group << 16 | number
            if tag == SEQUENCE_END:
                return
            if tag == ITEM_END:
                continue
            if tag != ITEM:
                raise MalformedError(f"{format_tag(parent.tag)} holds something other than items", parent.tag)
            if end is not None and length != UNDEFINED and self.source.position + length > end:
                raise MalformedError(f"an item is longer than its sequence {format_tag(parent.tag)}", parent.tag)
            yield Element(ITEM, "", length, self.source.position, layout, parent.depth)

    def _elements(
        self, layout: Layout, end: int | None, depth: int, wanted: Container[int] | None, taker: Taker | None = None
    ) -> Iterator[Element]:
        """Yield the elements of one data set or item.

        `end` is a position, UNDEFINED for up to a delimiter, or None for up to the end of the source.
        """
        source = self.source
        limit = _NO_LIMIT if end is None or end == UNDEFINED else end
        while True:
            if wanted is not None:
                self._run_past_plain(layout, limit, wanted, taker)
            if source.position >= limit:
                return
            head = source.peek(12)
            if end is None and not any(head) and self._only_zeros_remain():
                return
            element = self._header(head, layout, depth)
            if element.tag >> 16 == 0xFFFE:
                if element.tag == ITEM_END and end == UNDEFINED:
                    return
                if element.tag == ITEM or end == UNDEFINED:
                    raise MalformedError(f"{format_tag(element.tag)} is out of place at byte {element.start - 8}")
                continue  # A needless delimiter after a defined length.
            if element.length != UNDEFINED and element.start + element.length > limit:
                raise MalformedError(f"{format_tag(element.tag)} is longer than its item", element.tag)
            yield element
            try:
                self._finish(element)
            except CutOffError:
                raise CutOffError(f"the data set is cut off in {format_tag(element.tag)}", element.tag) from None

    def _run_past_plain(self, layout: Layout, limit: int, wanted: Container[int], taker: Taker | None) -> None:
        """Skip the buffered elements that have a short, plain value, handing the wanted ones to `taker`.

        Most elements are such, and this is several times as fast as the general path.
        """
        data, base = self.source.window()
        at, count, vr = self.source.position - base, 0, ""
        end = min(len(data), limit - base, at + CHUNK_BYTES)
        is_explicit, little_endian = layout.explicit, layout.little_endian
        unpack = (_SHORT if is_explicit else _PLAIN)[little_endian].unpack_from
        while (start := at + 8) <= end:
            if is_explicit:
                group, number, code, length = unpack(data, at)
                tag, vr = group << 16 | number, _SHORT_VRS.get(code, "")
                if not vr or group == 0xFFFE:
                    break
            else:
                group, number, length = unpack(data, at)
                if not (tag := group << 16 | number) or group >= 0xFFFE or standard_vr(tag) == "SQ":
                    break
            if (after := start + length) > end:
                break
            if tag in wanted:
                if not taker or group >= _PIXEL_GROUP:
                    break
                taker(tag, vr, data[start:after], little_endian)
            at, count = after, count + 1
        self.source.position = base + at
        self._spend(count)

    def _header(self, head: bytes, layout: Layout, depth: int) -> Element:
        self._spend()
        if len(head) < 8:
            raise CutOffError("the data set is cut off")
        group, number, length = _PLAIN[layout.little_endian].unpack_from(head)
        vr, size = "", 8
        # Where there is no VR in explicit syntax, the element was written in implicit VR.
        if layout.explicit and group != 0xFFFE and (vr := _VRS.get(head[4:6], "")):
            if vr not in _LONG_VRS:
                length = _SHORT[layout.little_endian].unpack_from(head)[3]
            elif len(head) < 12:
                raise CutOffError("the data set is cut off")
            else:
                length, size = _LONG[layout.little_endian].unpack(head)[3], 12
        self.source.position += size
        return Element(group << 16 | number, vr, length, self.source.position, layout, depth)

    def _finish(self, element: Element) -> None:
        if self.source.position == element.start:
            if element.is_sequence:
                self._pass_sequence(element)
            elif element.length == UNDEFINED:
                for _ in self.fragments(element):
                    pass
        if element.length != UNDEFINED:
            self.source.skip_to(element.start + element.length)

    def _pass_sequence(self, sequence: Element) -> None:
        try:
            for _, elements in self.items(sequence, wanted=()):
                for _ in elements:
                    pass
        except MalformedError as error:
            self.recover(sequence, error)

    def recover(self, sequence: Element, error: MalformedError) -> None:
        """Pass over a fault inside a sequence whose own length says where it ends; raise any other."""
        end = sequence.start + sequence.length
        if isinstance(error, LimitError) or sequence.length == UNDEFINED or self.source.position > end + 12:
            raise error
        self.source.position = min(self.source.position, end)

    def _only_zeros_remain(self) -> bool:
        while chunk := self.source.peek(CHUNK_BYTES):
            if chunk.count(0) != len(chunk):
                raise MalformedError(f"zero bytes stand in place of an element near byte {self.source.position}")
            self.source.position += len(chunk)
        return True

    def _spend(self, count: int = 1) -> None:
        self._count += count
        if self._count > self._max_elements:
            raise LimitError(f"the data set has more than {self._max_elements} elements")
