"""Decompress an object frame by frame. Codecs are foreign code, so this runs in a process of its own."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, tag_of
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS
from appliance.encoding.dataset.source import FileSource, MalformedError
from appliance.encoding.dataset.syntaxes import JPEG_LOSSY, layout_of
from appliance.encoding.dataset.transcode import ConversionError, NewValue, transcode
from appliance.encoding.images.frames import Frames, decode
from appliance.encoding.images.pixels import frame_count, open_at

_OFFSET_TABLES = (0x7FE00001, 0x7FE00002, 0x7FE00003)  # They describe fragments, which are gone afterwards.


def decompress(fd: int, offset: int, length: int, syntax: str, target: BinaryIO, target_syntax: str) -> None:
    walker = Walker(FileSource(fd, offset, length))
    try:
        images = list(_find_images(walker, 0, walker.data_set(layout_of(syntax))))
    except MalformedError as error:
        raise ConversionError(str(error)) from None
    edits = {}
    for start, image, position in images:
        edits[start] = _edits(image, _frames(fd, offset + position, syntax, image), syntax)
        if syntax in JPEG_LOSSY and start == 0:  # PS3.3 C.7.6.1.1.5: the syntax no longer says so.
            edits[start][tag_of("LossyImageCompression")] = _text("01")
    transcode(FileSource(fd, offset, length), layout_of(syntax), target, layout_of(target_syntax), edits=edits)


def _find_images(walker: Walker, start: int, elements: Iterator[Element]) -> Iterator[tuple[int, Attributes, int]]:
    """Yield the start, attributes and pixel position of each data set or item with compressed pixels, icons too."""
    image: Attributes = {}
    decoder = Decoder(walker, 1024)
    for element in elements:
        if element.tag in IMAGE_TAGS:
            decoder.take(element, image)
        elif element.tag == PIXEL_DATA and element.is_encapsulated:
            yield start, image, element.start
        elif element.is_sequence:
            for item, nested in walker.items(element):
                yield from _find_images(walker, item.start, nested)


def _frames(fd: int, position: int, syntax: str, image: Attributes) -> Frames:
    with open_at(fd, position) as file:
        yield from decode(file, syntax, image, frame_count(image))


def _edits(image: Attributes, frames: Frames, syntax: str) -> dict[int, NewValue | None]:
    first, colour = next(frames)
    word = np.dtype(f"<{first.dtype.kind}{(integer_of(image, 'BitsAllocated') or 0) // 8}")
    if first.dtype.itemsize > word.itemsize:
        raise ConversionError("the compressed pixels are deeper than Bits Allocated")
    count = frame_count(image)

    def pixels() -> Iterator[bytes]:
        done = 0
        for frame in itertools.islice(itertools.chain([first], (frame for frame, _ in frames)), count):
            yield frame.astype(word, copy=False).tobytes()
            done += 1
        if done < count:
            raise ConversionError(f"only {done} of {count} frames could be decompressed")

    edits: dict[int, NewValue | None] = dict.fromkeys(_OFFSET_TABLES)
    edits[PIXEL_DATA] = NewValue("OB" if word.itemsize == 1 else "OW", first.size * word.itemsize * count, pixels())
    if first.ndim == 3:
        edits[tag_of("PhotometricInterpretation")] = _text(colour)
        edits[tag_of("PlanarConfiguration")] = NewValue("US", 2, [b"\0\0"])
    return edits


def _text(value: str) -> NewValue:
    return NewValue("CS", len(value), [value.encode()])
