"""Read an uncompressed image in the form in which compression encodes and compares it.

That form is Explicit VR Little Endian, as `transcode` writes it.
"""

import os
from collections.abc import Container, Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, tags_of, text_of
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS
from appliance.encoding.dataset.source import FileSource
from appliance.encoding.dataset.syntaxes import EXPLICIT_LAYOUT
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.pixels import dimensions, frame_count

_DESCRIPTION = IMAGE_TAGS | tags_of("HighBit SOPClassUID SOPInstanceUID")
_MAX_VALUE_BYTES = 1024 * 1024


class Plain:
    """An uncompressed image in a file in Explicit VR Little Endian, with access to its elements and frames."""

    def __init__(self, file: BinaryIO) -> None:
        file.flush()
        self._fd, self._size = file.fileno(), os.fstat(file.fileno()).st_size
        self.attributes: Attributes = {}
        self.elements: dict[int, Element] = {}  # Those at the top level.
        walker = Walker(self._part(0, self._size))
        decoder = Decoder(walker, 4096)
        for element in walker.data_set(EXPLICIT_LAYOUT):
            if self.elements and element.tag <= next(reversed(self.elements)):
                raise ConversionError("its elements are out of order")
            self.elements[element.tag] = element
            if element.tag in _DESCRIPTION:
                decoder.take(element, self.attributes)
        if PIXEL_DATA not in self.elements:
            raise ConversionError("it has no integer pixels")
        self.pixels = self.elements[PIXEL_DATA]
        self.rows, self.columns, self.samples, self.bits = dimensions(self.attributes)
        self.bits_stored = integer_of(self.attributes, "BitsStored") or self.bits
        self.is_signed = bool(integer_of(self.attributes, "PixelRepresentation"))
        self.colour = text_of(self.attributes, "PhotometricInterpretation")
        self.count = frame_count(self.attributes)
        self.frame_bytes = self.rows * self.columns * self.samples * self.bits // 8

    def before_pixels(self) -> FileSource:
        return self._part(0, self.pixels.header_start)

    def after_pixels(self) -> Iterator[bytes]:
        start = self.pixels.start + self.pixels.length
        return self._part(start, self._size).chunks(self._size - start)

    def frames(self) -> Iterator[NDArray[Any]]:
        """Yield each frame as an array, with all its allocated bits, and each pixel's samples together."""
        word = np.dtype(f"<{'i' if self.is_signed else 'u'}{self.bits // 8}")
        source = self._part(self.pixels.start, self.pixels.start + self.pixels.length)
        for _ in range(self.count):
            frame = np.frombuffer(source.read(self.frame_bytes), word)
            if self.samples == 1:
                yield frame.reshape(self.rows, self.columns)
            elif integer_of(self.attributes, "PlanarConfiguration"):
                yield np.ascontiguousarray(frame.reshape(self.samples, self.rows, self.columns).transpose(1, 2, 0))
            else:
                yield frame.reshape(self.rows, self.columns, self.samples)

    def value(self, tag: int) -> bytes:
        """Return a top-level element's raw value, in whatever character set; for a sequence, its encoded items."""
        if not (element := self.elements.get(tag)):
            return b""
        walker, length = Walker(self._part(element.start, self._size)), element.length
        if element.is_sequence:
            length = 0
            for _, nested in walker.items(Element(tag, "SQ", element.length, 0, EXPLICIT_LAYOUT, 0)):
                for _ in nested:
                    pass
                length = walker.source.position
        if length > _MAX_VALUE_BYTES:
            raise ConversionError("an attribute that has to be extended is too long")
        return os.pread(self._fd, length, element.start)

    def contents(self, without: Container[int] = ()) -> Iterator[tuple[int, str] | bytes]:
        """Yield each tag with its VR, and each value in pieces, at any depth, so that two images can be compared.

        `without` names top-level tags to leave out.
        """
        walker = Walker(self._part(0, self._size))
        return _contents(walker, (one for one in walker.data_set(EXPLICIT_LAYOUT) if one.tag not in without))

    def _part(self, start: int, end: int) -> FileSource:
        return FileSource(self._fd, start, end - start)


def _contents(walker: Walker, elements: Iterator[Element]) -> Iterator[tuple[int, str] | bytes]:
    for element in elements:
        yield element.tag, element.vr
        if element.is_sequence:
            for item, nested in walker.items(element):
                yield item.tag, ""
                yield from _contents(walker, nested)
                yield b""
        else:
            yield from walker.source.chunks(element.length)
