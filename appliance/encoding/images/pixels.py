"""Locate the frames of an image, and read their bytes as they are stored. This loads no codec."""

import os
from collections.abc import Iterator
from typing import BinaryIO

from pydicom.encaps import get_frame

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, text_of
from appliance.encoding.dataset.elements import UNDEFINED, Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS, PIXEL_TAGS
from appliance.encoding.dataset.source import open_source
from appliance.encoding.dataset.syntaxes import ENCAPSULATED, VIDEO, layout_of
from appliance.encoding.dataset.transcode import ConversionError

MAX_FRAME_BYTES = 1024**3

_ITEM_TAG = b"\xfe\xff\x00\xe0"


def frame_count(image: Attributes) -> int:
    return max(integer_of(image, "NumberOfFrames") or 1, 1)


def dimensions(image: Attributes) -> tuple[int, int, int, int]:
    """A frame's rows, columns, samples and allocated bits."""
    rows, columns, bits = (integer_of(image, key) or 0 for key in ("Rows", "Columns", "BitsAllocated"))
    samples = integer_of(image, "SamplesPerPixel") or 1
    if rows * columns * samples * bits // 8 > MAX_FRAME_BYTES:
        raise ConversionError(f"a frame is larger than {MAX_FRAME_BYTES >> 20} MiB")
    return rows, columns, samples, bits


def open_at(fd: int, position: int) -> BinaryIO:
    """Reopen the file at `position`, since an icon and its image are read in turns and each needs its own offset."""
    file = os.fdopen(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY), "rb")
    file.seek(position)
    return file


def has_fragments(walker: Walker, pixels: Element, syntax: str) -> bool:
    """Whether the pixel data is encapsulated, even if its writer gave it a defined length, as some do."""
    return pixels.is_encapsulated or (syntax in ENCAPSULATED and walker.source.peek(4) == _ITEM_TAG)


def is_halved(pixels: Element, image: Attributes) -> bool:
    """Whether native pixels are really subsampled as Y Y Cb Cr (PS3.3 C.7.6.3.1.2).

    The length decides, since some writers fill in the samples but leave the label `_422`.
    """
    rows, columns, samples, bits = dimensions(image)
    is_short = pixels.length * 8 < rows * columns * samples * bits * frame_count(image)
    return text_of(image, "PhotometricInterpretation").endswith("_422") and samples == 3 and is_short


def compressed_frame(fd: int, position: int, image: Attributes, index: int) -> bytes:
    """Return one encapsulated frame's bytes. `position` is that of the offset table in the file."""
    with open_at(fd, position) as file:
        try:
            return get_frame(file, index, number_of_frames=frame_count(image))
        except ValueError:
            raise ConversionError(f"frame {index + 1} cannot be found among the fragments") from None


class StoredFrames:
    """Reads an instance's frames as they are stored, without decoding them.

    Raises ConversionError if there are no pixels, and MalformedError if the data set cannot be read.
    """

    def __init__(self, fd: int, offset: int, length: int, syntax: str) -> None:
        self._place = (fd, offset, length, syntax)
        self._source = open_source(*self._place)
        walker, self._image = Walker(self._source), Attributes()
        for element in walker.data_set(layout_of(syntax), IMAGE_TAGS | PIXEL_TAGS):
            if element.tag in IMAGE_TAGS:
                Decoder(walker, 1024).take(element, self._image)
            elif element.tag in PIXEL_TAGS and element.length:
                break
        else:
            raise ConversionError("the instance has no pixels")
        self._pixels, self.is_compressed = element, has_fragments(walker, element, syntax)
        self.count = 1 if syntax in VIDEO else frame_count(self._image)  # A video is one stream.
        rows, columns, samples, bits = dimensions(self._image)
        self._frame_bits = rows * columns * (2 if is_halved(element, self._image) else samples) * bits
        # Whether a frame's bytes are already those of a little-endian image of one frame.
        self.is_plain = not self.is_compressed and element.layout.little_endian and not self._frame_bits % 8

    def chunks(self, index: int) -> Iterator[bytes]:
        """Yield one frame's stored bytes in chunks. Call it only if `is_plain` or `is_compressed` holds."""
        fd, offset, *_ = self._place
        if self.is_plain:
            size = self._frame_bits // 8
            if not size or (index + 1) * size > self._pixels.length:
                raise ConversionError("the pixel data is too short")
            self._go_to(self._pixels.start + index * size)
            yield from self._source.chunks(size)
        elif self.count == 1 and self._pixels.length == UNDEFINED:
            self._go_to(self._pixels.start)
            for number, fragment in enumerate(Walker(self._source).fragments(self._pixels)):
                yield from self._source.chunks(fragment.length) if number else ()
        else:
            yield compressed_frame(fd, offset + self._pixels.start, self._image, index)

    def _go_to(self, position: int) -> None:
        if position < self._source.position:
            self._source = open_source(*self._place)
        self._source.skip_to(position)
