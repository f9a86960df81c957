"""Locate the frames of an image, and read their bytes as they are stored. This loads no codec."""

import io
import itertools
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from pydicom.encaps import get_frame

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, text_of
from appliance.encoding.dataset.elements import Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS, PIXEL_TAGS
from appliance.encoding.dataset.source import open_source
from appliance.encoding.dataset.syntaxes import ENCAPSULATED, VIDEO, layout_of
from appliance.encoding.dataset.transcode import ConversionError

MAX_FRAME_BYTES = 1024**3

_ITEM_TAG = b"\xfe\xff\x00\xe0"
_TOTAL_LENGTH = 0x7FE00003  # Encapsulated Pixel Data Value Total Length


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


class _Fragments(io.BufferedReader):
    """A file that seems to end after the last fragment, since pydicom takes only a delimiter or the end there."""

    def __init__(self, fd: int, position: int) -> None:
        super().__init__(io.FileIO(f"/proc/self/fd/{fd}"))
        self._end = position
        while len(head := os.pread(fd, 8, self._end)) == 8 and head.startswith(_ITEM_TAG):
            self._end += 8 + struct.unpack("<4xL", head)[0]
        self.seek(position)

    def read(self, size: int | None = -1, /) -> bytes:
        left = max(self._end - self.tell(), 0)
        return super().read(left if size is None or size < 0 else min(size, left))


def open_fragments(fd: int, position: int) -> BinaryIO:
    """Like `open_at` for an offset table and its fragments, whatever follows them. It reads each one's header."""
    return _Fragments(fd, position)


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
    for opener in (open_at, open_fragments):  # The first is quicker, and does wherever the delimiter is in place.
        with opener(fd, position) as file, suppress(ValueError):
            return get_frame(file, index, number_of_frames=frame_count(image))
    raise ConversionError(f"frame {index + 1} cannot be found among the fragments")


class StoredFrames:
    """Reads an instance's frames as they are stored, without decoding them.

    Raises ConversionError if there are no pixels, and MalformedError if the data set cannot be read.
    """

    def __init__(self, fd: int, offset: int, length: int, syntax: str) -> None:
        self._place = (fd, offset, length, syntax)
        self._source = open_source(*self._place)
        walker, self._image = Walker(self._source), Attributes()
        self._total_length = 0
        for element in walker.data_set(layout_of(syntax), IMAGE_TAGS | PIXEL_TAGS | {_TOTAL_LENGTH}):
            if element.tag in IMAGE_TAGS:
                Decoder(walker, 1024).take(element, self._image)
            elif element.tag == _TOTAL_LENGTH and element.length == 8:
                self._total_length = int.from_bytes(self._source.read(8), "little")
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

    @property
    def native_image(self) -> Attributes:
        """The attributes by which to lay out an uncompressed frame. Native samples stay as many as were stored."""
        if self.is_compressed or is_halved(self._pixels, self._image):
            return self._image
        colour = text_of(self._image, "PhotometricInterpretation")
        return self._image | {"PhotometricInterpretation": colour.removesuffix("_422")}

    def chunks(self, index: int) -> Iterator[bytes]:
        """Yield one frame's stored bytes in chunks. Call it only if `is_plain` or `is_compressed` holds."""
        fd, offset, *_ = self._place
        if self.is_plain:
            size = self._frame_bits // 8
            if not size or (index + 1) * size > self._pixels.length:
                raise ConversionError("the pixel data is too short")
            self._go_to(self._pixels.start + index * size)
            yield from self._source.chunks(size)
        elif self.count == 1:
            yield from self.stream()
        else:
            yield compressed_frame(fd, offset + self._pixels.start, self._image, index)

    def stream_length(self) -> int:
        """The length of all fragments together, less the padding if the object says that there is some."""
        length = sum(fragment.length for fragment in self._fragments())
        return self._total_length if self._total_length and self._total_length == length - 1 else length

    def stream(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        """Yield the fragments as the one stream that a video or a single frame is, or a range of its bytes."""
        end = self.stream_length() if end is None else end
        for fragment in self._fragments():
            first, last = max(start, 0), min(end, fragment.length)
            if first < last:
                self._source.skip_to(fragment.start + first)
                yield from self._source.chunks(last - first)
            start, end = start - fragment.length, end - fragment.length

    def _fragments(self) -> Iterator[Element]:
        self._go_to(self._pixels.start)
        return itertools.islice(Walker(self._source).fragments(self._pixels), 1, None)  # After the offset table.

    def _go_to(self, position: int) -> None:
        if position < self._source.position:
            self._source = open_source(*self._place)
        self._source.skip_to(position)
