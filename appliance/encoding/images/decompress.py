"""Decompress an object frame by frame. Codecs are foreign code, so this runs in a process of its own."""

import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

from numpy.typing import NDArray

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, tag_of, tags_of, text_of, vr_of
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS, Scan, pixel_shortfall
from appliance.encoding.dataset.source import FileSource, MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT, layout_of
from appliance.encoding.dataset.transcode import ConversionError, NewValue, transcode
from appliance.encoding.images.frames import Frames, decode, described, streams
from appliance.encoding.images.loss import has_lost
from appliance.encoding.images.native import arranged, packed
from appliance.encoding.images.pixels import dimensions, frame_count, has_fragments, open_fragments

_OFFSET_TABLES = (0x7FE00001, 0x7FE00002, 0x7FE00003)  # They describe fragments, which are gone afterwards.
_LOSSY = "LossyImageCompression"
_WANTED = IMAGE_TAGS | tags_of(_LOSSY)


def decompress(
    fd: int, offset: int, length: int, syntax: str, target: BinaryIO, target_syntax: str, keep_attributes: bool = False
) -> None:
    """Write the data set in a native syntax, with attributes that describe the decoded pixels.

    With `keep_attributes` it is the other way round: the pixels are laid out as the stored attributes say.
    """
    walker = Walker(FileSource(fd, offset, length))
    try:
        images = list(_find_images(walker, 0, walker.data_set(layout_of(syntax)), syntax))
    except MalformedError as error:
        raise ConversionError(str(error)) from None
    edits = {}
    for start, image, position in images:
        frames = _frames(fd, offset + position, syntax, image, keep_attributes)
        first = next(frames)
        result = image if keep_attributes else described(*first, image)
        # PS3.3 C.7.6.1.1.5: the syntax no longer says so.
        if start == 0 and not keep_attributes and _is_lossy(fd, offset + position, syntax, image):
            result[_LOSSY] = "01"
        edits[start] = _changes(image, result) | {PIXEL_DATA: _pixel_data(first, frames, result)}
    transcode(FileSource(fd, offset, length), layout_of(syntax), target, layout_of(target_syntax), edits=edits)


def _find_images(
    walker: Walker, start: int, elements: Iterator[Element], syntax: str
) -> Iterator[tuple[int, Attributes, int]]:
    """Yield the start, attributes and pixel position of each data set or item with compressed pixels, icons too."""
    image: Attributes = {}
    decoder = Decoder(walker, 1024)
    for element in elements:
        if element.tag in _WANTED:
            decoder.take(element, image)
        elif element.tag == PIXEL_DATA and element.length:
            if has_fragments(walker, element, syntax):
                yield start, image, element.start
            elif start == 0 and pixel_shortfall(Scan(image, pixel_bytes=element.length), EXPLICIT):
                raise ConversionError("Pixel Data is neither in fragments nor as long as its frames")
        elif element.is_sequence:
            for item, nested in walker.items(element):
                yield from _find_images(walker, item.start, nested, syntax)


def _frames(fd: int, position: int, syntax: str, image: Attributes, keep_colour: bool) -> Frames:
    done, count = 0, frame_count(image)
    with open_fragments(fd, position) as file:
        for frame in decode(file, syntax, image, count, keep_colour=keep_colour):
            yield frame
            done += 1
    if done < count:
        raise ConversionError(f"only {done} of {count} frames could be decompressed")


def _is_lossy(fd: int, position: int, syntax: str, image: Attributes) -> bool:
    if text_of(image, _LOSSY) == "01":
        return True
    with open_fragments(fd, position) as file:
        return any(has_lost(stream, syntax, image) for stream in streams(file, frame_count(image)))


def _changes(image: Attributes, result: Attributes) -> dict[int, NewValue | None]:
    edits: dict[int, NewValue | None] = dict.fromkeys(_OFFSET_TABLES)
    for key in (key for key in result if text_of(result, key) != text_of(image, key)):
        is_number = vr_of(key) == "US"
        value = (integer_of(result, key) or 0).to_bytes(2, "little") if is_number else text_of(result, key).encode()
        edits[tag_of(key)] = NewValue(vr_of(key), len(value), [value])
    if dimensions(result)[2] == 1 < dimensions(image)[2]:
        edits[tag_of("PlanarConfiguration")] = None
    return edits


def _pixel_data(first: tuple[NDArray[Any], str], others: Frames, image: Attributes) -> NewValue:
    def rest() -> Iterator[NDArray[Any]]:
        for frame, colour in others:
            if colour != first[1]:
                raise ConversionError("the frames are in different colour models")
            yield arranged(frame, image)

    cells, bits = arranged(first[0], image), dimensions(image)[3]
    length = (cells.size * bits * frame_count(image) + 7) // 8
    return NewValue("OB" if bits <= 8 else "OW", length, packed(itertools.chain([cells], rest())))
