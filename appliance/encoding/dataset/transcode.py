"""Rewrite a data set in a native transfer syntax, in constant memory and without interpreting its values."""

import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import BinaryIO

from appliance.encoding.dataset.attributes import BINARY_VRS
from appliance.encoding.dataset.byte_order import WORD_TYPES, pixel_word_vr, swapped
from appliance.encoding.dataset.elements import (
    ITEM,
    ITEM_END,
    PIXEL_DATA,
    SEQUENCE_END,
    UNDEFINED,
    Element,
    Walker,
    encode_header,
    format_tag,
    standard_vr,
)
from appliance.encoding.dataset.source import MalformedError, Source
from appliance.encoding.dataset.syntaxes import Layout

PIXEL_REPRESENTATION = 0x00280103
_BITS_ALLOCATED = 0x00280100


class ConversionError(Exception):
    pass


@dataclass(frozen=True)
class NewValue:
    vr: str
    length: int
    chunks: Iterable[bytes]  # Little endian.


# For the data set or item that starts at a position: the elements to replace or add, or with None to leave out.
Edits = Mapping[int, Mapping[int, NewValue | None]]


def transcode(
    source: Source,
    written_in: Layout,
    target: BinaryIO,
    layout: Layout,
    *,
    keep_encapsulated: bool = False,
    edits: Edits | None = None,
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Copy a data set to `target` in another layout, applying `edits`.

    Values of odd length are padded. Group lengths and trailing zeros are left out. `tick` is called often.
    """
    walker = Walker(source)
    writer = _Writer(walker, target, layout, keep_encapsulated, edits or {}, tick)
    try:
        writer.data_set(0, walker.data_set(written_in), signed=False)
    except MalformedError as error:
        raise ConversionError(str(error)) from None


@dataclass
class _Writer:
    walker: Walker
    target: BinaryIO
    layout: Layout
    keep_encapsulated: bool
    edits: Edits
    tick: Callable[[], None]

    def data_set(self, start: int, elements: Iterator[Element], signed: bool) -> None:
        edits = self.edits.get(start, {})
        waiting, bits = sorted(edits, reverse=True), 0
        for element in elements:
            while waiting and waiting[-1] <= element.tag:
                self._new(waiting[-1], edits[waiting.pop()])
            if element.tag in edits or not element.tag & 0xFFFF:
                continue
            if element.tag == PIXEL_REPRESENTATION:
                signed = any(self.walker.source.peek(min(element.length, 2)))
            elif element.tag == _BITS_ALLOCATED:
                bits = int.from_bytes(self.walker.source.peek(min(element.length, 2)), "big")  # For big endian alone.
            if element.is_sequence:
                self._sequence(element, signed)
            elif element.is_encapsulated:
                self._fragments(element)
            elif element.tag == PIXEL_DATA and self.layout.little_endian and not element.layout.little_endian:
                self._big_endian_pixels(element, bits)
            else:
                chunks = self.walker.source.chunks(element.length)
                self._value(
                    element.tag, self._vr(element, signed), element.length, chunks, element.layout.little_endian
                )
        for tag in reversed(waiting):
            self._new(tag, edits[tag])

    def _big_endian_pixels(self, pixels: Element, bits: int) -> None:
        source = self.walker.source
        word_vr = pixel_word_vr(source, pixels, bits)
        chunks = (swapped(chunk, word_vr) for chunk in source.chunks(pixels.length))
        self._value(pixels.tag, self._vr(pixels, signed=False), pixels.length, chunks, little_endian=True)

    def _vr(self, element: Element, signed: bool) -> str:
        if not element.vr:
            return implied_vr(element.tag, signed)
        if standard_vr(element.tag) == "SQ" and element.vr != "UN" and element.length and not self.layout.explicit:
            # Without its VR, the receiver would read this value as items.
            raise ConversionError(f"the sequence {format_tag(element.tag)} is written as {element.vr}")
        return element.vr

    def _new(self, tag: int, value: NewValue | None) -> None:
        if value:
            self._value(tag, value.vr, value.length, value.chunks, little_endian=True)

    def _value(self, tag: int, vr: str, length: int, chunks: Iterable[bytes], little_endian: bool) -> None:
        if length + length % 2 >= UNDEFINED:
            raise ConversionError(f"{format_tag(tag)} would be longer than DICOM's 4 GiB")
        header = encode_header(tag, vr, length + length % 2, self.layout)
        self.target.write(header)
        # A value that had to become UN stays little endian in any syntax (PS3.5 6.2.2).
        to_little_endian = self.layout.little_endian or header[4:6] == b"UN"
        for chunk in chunks:
            self.target.write(chunk if little_endian == to_little_endian else swapped(chunk, vr))
            self.tick()
        if length % 2:
            self.target.write(b"\0" if vr == "UI" or vr in BINARY_VRS or vr in WORD_TYPES else b" ")

    def _sequence(self, sequence: Element, signed: bool) -> None:
        start = self._open(sequence.tag, "SQ")
        for item, elements in self.walker.items(sequence):
            item_start = self._open(ITEM, "")
            self.data_set(item.start, elements, signed)
            self._close(item, item_start, ITEM_END)
        self._close(sequence, start, SEQUENCE_END)

    def _fragments(self, pixels: Element) -> None:
        if not self.keep_encapsulated:
            raise ConversionError(f"{format_tag(pixels.tag)} is compressed, which its transfer syntax does not say")
        start = self._open(pixels.tag, "OB")
        table_at, table, offset, offsets = 0, array.array("I"), 0, {}
        for index, fragment in enumerate(self.walker.fragments(pixels)):
            if index == 0:
                table_at = self.target.tell() + 8
                table.frombytes(self.walker.source.peek(min(fragment.length, 1 << 24) // 4 * 4))
            else:
                offsets[offset] = self.target.tell() - table_at - 4 * len(table)
                offset += 8 + fragment.length
            self._value(ITEM, "OB", fragment.length, self.walker.source.chunks(fragment.length), little_endian=True)
        # Padding moves the frames that follow it, so the Basic Offset Table has to follow.
        self._patch(table_at, array.array("I", (offsets.get(old, old) for old in table)).tobytes())
        self._close(pixels, start, SEQUENCE_END)

    def _open(self, tag: int, vr: str) -> int:
        self.target.write(encode_header(tag, vr, UNDEFINED, self.layout))
        return self.target.tell()

    def _close(self, original: Element, start: int, delimiter: int) -> None:
        if original.length == UNDEFINED:
            self.target.write(encode_header(delimiter, "", 0, self.layout))
        else:
            length = self.target.tell() - start
            self._patch(start - 4, length.to_bytes(4, "little" if self.layout.little_endian else "big"))

    def _patch(self, position: int, data: bytes) -> None:
        end = self.target.tell()
        self.target.seek(position)
        self.target.write(data)
        self.target.seek(end)


def implied_vr(tag: int, signed: bool) -> str:
    """Return the VR of an element written in implicit VR. Where the dictionary gives a choice, PS3.5 A.1 settles it."""
    known = standard_vr(tag)
    return "OW" if "OW" in known else "SS" if signed and "SS" in known else known[:2]
