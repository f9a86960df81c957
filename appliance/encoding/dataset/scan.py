"""The header scan: one pass that proves a data set whole and picks out the top-level attributes to index."""

from collections.abc import Set
from dataclasses import dataclass, field
from functools import partial

from pydicom.datadict import DicomDictionary

from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import (
    AS_DECLARED,
    Attributes,
    Decoder,
    decode_value,
    integer_of,
    tag_of,
    tags_of,
    text_of,
    vr_of,
)
from appliance.encoding.dataset.elements import UNDEFINED, Element, Walker
from appliance.encoding.dataset.source import CutOffError, MalformedError, Source
from appliance.encoding.dataset.syntaxes import ENCAPSULATED, JPEG_FAMILY, VIDEO, layout_of

MAX_INDEXED_BYTES = 64 * 1024  # For one attribute, with all that is nested in it.

IMAGE_TAGS = tags_of(
    "SamplesPerPixel PhotometricInterpretation PlanarConfiguration NumberOfFrames Rows Columns BitsAllocated "
    "BitsStored PixelRepresentation"
)
_ALWAYS = IMAGE_TAGS | tags_of("SpecificCharacterSet")
PIXEL_TAGS = tags_of("PixelData FloatPixelData DoubleFloatPixelData")
FLOAT_BITS = {tag_of("FloatPixelData"): 32, tag_of("DoubleFloatPixelData"): 64}
_END_OF_IMAGE = b"\xff\xd9"
_TAIL_BYTES = 10  # Of a frame: its last marker, and room for padding.


@dataclass
class Scan:
    """What a header scan found: the attributes asked for, the extent of the pixel data, and any fault."""

    attributes: Attributes = field(default_factory=dict)
    filled: set[int] = field(default_factory=set)  # The standard top-level tags that have a value.
    pixel_bytes: int | None = None  # Declared length of native pixel data.
    fragments: int | None = None  # Fragments of encapsulated pixel data that hold something.
    fault: MalformedError | None = None  # What stopped the scan; all before it was read.
    lacks_delimiter: bool = False  # Zeros stand in the place of the one after the fragments.

    @property
    def lacks_pixels(self) -> bool:
        """Whether the data set describes an image but has no Pixel Data element at all."""
        return bool(integer_of(self.attributes, "BitsAllocated")) and self.pixel_bytes is self.fragments is None


def scan(
    source: Source, syntax: str, tags: Set[int], charset_override: str | None = None, *, census: bool = False
) -> Scan:
    """Walk the whole data set and decode the top-level `tags`.

    A fault is returned in the result, not raised. Only with `census` is every element looked at, which makes `filled`
    complete.
    """
    result, tags = Scan(), tags | _ALWAYS
    walker = Walker(source)
    decoder = Decoder(walker, MAX_INDEXED_BYTES, charsets.named(charset_override) if charset_override else None)
    taker = partial(decoder.take_plain, result.attributes)
    try:
        for element in walker.data_set(layout_of(syntax), None if census else tags | PIXEL_TAGS, taker):
            if element.length and element.tag in DicomDictionary:
                result.filled.add(element.tag)
            if element.tag in tags:
                decoder.take(element, result.attributes)
            elif element.tag in PIXEL_TAGS:
                if element.length != UNDEFINED:
                    result.pixel_bytes = max(element.length, result.pixel_bytes or 0)
                else:
                    _count_fragments(walker, element, syntax, result)
    except MalformedError as fault:
        result.fault = fault
    if decoder.overridden:
        declared = charsets.named(text_of(result.attributes, "SpecificCharacterSet")[:256])
        result.attributes[AS_DECLARED] = [
            {key: decode_value(value, vr_of(key), True, declared, key) for key, value in decoder.overridden.items()}
        ]
    return result


def _count_fragments(walker: Walker, pixels: Element, syntax: str, result: Scan) -> None:
    """Count the fragments, and raise if zeros end them before the last frame is whole."""
    count, frame_ends, ends_frame = 0, 0, False
    for index, fragment in enumerate(walker.fragments(pixels)):
        if index and fragment.length:
            tail = min(fragment.length, _TAIL_BYTES)
            walker.source.skip_to(fragment.start + fragment.length - tail)
            end = walker.source.read(tail)
            # The other codecs mark no end, so all that can be seen is that the zeros begin after the fragment.
            ends_frame = _END_OF_IMAGE in end if syntax in JPEG_FAMILY else any(end)
            count, frame_ends = count + 1, frame_ends + ends_frame
    result.fragments, result.lacks_delimiter = count, walker.lacks_delimiter
    frames = 1 if syntax in VIDEO else integer_of(result.attributes, "NumberOfFrames") or 1
    if walker.lacks_delimiter and (not ends_frame or frame_ends < frames):
        raise CutOffError("Pixel Data ends in zeros before its last frame is whole")


def pixel_shortfall(result: Scan, syntax: str) -> str | None:
    """Say how the pixel data falls short of what the image attributes promise. Too much is no fault."""
    rows, columns, bits = (integer_of(result.attributes, key) or 0 for key in ("Rows", "Columns", "BitsAllocated"))
    if not rows * columns * bits:
        return None
    frames = max(integer_of(result.attributes, "NumberOfFrames") or 1, 1)
    if result.fragments is not None:
        needed = 1 if syntax in VIDEO else frames
        return f"{result.fragments} pixel fragments for {frames} frames" if result.fragments < needed else None
    if result.pixel_bytes is None:
        return None
    if syntax in ENCAPSULATED and result.pixel_bytes:
        return None  # Compressed, but written with a length. Its true size is unknown.
    samples = integer_of(result.attributes, "SamplesPerPixel") or 1
    if text_of(result.attributes, "PhotometricInterpretation").endswith("_422"):
        samples = min(samples, 2)  # PS3.3 C.7.6.3.1.2: two pixels share their colour samples.
    expected = (rows * columns * samples * frames * bits + 7) // 8
    return f"Pixel Data has {result.pixel_bytes} bytes, not {expected}" if result.pixel_bytes < expected else None
