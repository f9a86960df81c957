"""Read a frame of an object, or its own icon, with the attributes that say how to show it."""

import io
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.encaps import encapsulate
from pydicom.uid import RLELossless

from appliance.encoding.dataset.attributes import Attributes, Decoder, integer_of, key_of, tag_of, tags_of
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS, PIXEL_TAGS
from appliance.encoding.dataset.source import MalformedError, Source, open_source
from appliance.encoding.dataset.syntaxes import DECODABLE, DEFLATED_FRAMES, UNCOMPRESSED_FRAMES, layout_of
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.frames import decode
from appliance.encoding.images.pixels import compressed_frame, dimensions, frame_count, has_fragments, is_halved

# Each is the height of a pixel, then its width. Best first.
ASPECT_KEYS = (
    "PixelSpacing",
    "ImagerPixelSpacing",
    "NominalScannedPixelSpacing",
    "ImagePlanePixelSpacing",
    "PixelAspectRatio",
)

_MAX_VALUE_BYTES = 1024**2
_ICON = tag_of("IconImageSequence")
_PER_FRAME = tag_of("PerFrameFunctionalGroupsSequence")
_FLOAT_BITS = {tag_of("FloatPixelData"): 32, tag_of("DoubleFloatPixelData"): 64}
_VALUES = IMAGE_TAGS | tags_of(
    "HighBit PixelPaddingValue PixelPaddingRangeLimit RescaleIntercept RescaleSlope WindowCenter WindowWidth "
    "VOILUTFunction " + " ".join(ASPECT_KEYS)
)
# Written as US, SS or OW. Whichever it is, we keep little-endian words as Latin-1.
_WORDS = tags_of("LUTDescriptor LUTData").union(
    *(
        tags_of(f"{name}Descriptor {name}Data Segmented{name}Data")
        for name in (f"{primary}PaletteColorLookupTable" for primary in ("Red", "Green", "Blue"))
    )
)
_TABLES = tags_of("ModalityLUTSequence VOILUTSequence")
# What these hold for our frame is lifted to the top level.
_GROUPS = {_PER_FRAME} | tags_of(
    "SharedFunctionalGroupsSequence PixelMeasuresSequence PixelValueTransformationSequence FrameVOILUTSequence"
)
_WANTED = _VALUES | _WORDS | _TABLES | _GROUPS | PIXEL_TAGS


@dataclass(frozen=True)
class Picture:
    """One decoded frame, with the attributes that say how to show it."""

    cells: NDArray[Any]  # Rows by columns, and for colour by samples. Unused bits are still in them.
    attributes: Attributes  # They describe `cells`, not what those were decoded from.


def read_picture(fd: int, offset: int, length: int, syntax: str, own_icon: bool, frame: int | None = None) -> Picture:
    """Read and decode a frame of the object, or its own icon. `frame` counts from 0, and defaults to the middle one."""
    walker = Walker(open_source(fd, offset, length, syntax))
    elements = walker.data_set(layout_of(syntax), {_ICON} if own_icon else _WANTED)
    if own_icon:
        icons = (item for element in elements if element.tag == _ICON for _, item in walker.items(element))
        elements = next(icons, iter(()))
    image: Attributes = {}
    for element in elements:
        index = frame_count(image) // 2 if frame is None else frame
        if element.tag not in PIXEL_TAGS:
            _take(walker, element, image, index if element.tag == _PER_FRAME else 0)
        elif has_fragments(walker, element, syntax):
            return _encapsulated(fd, offset + element.start, syntax, image, index)
        elif element.length:
            return _native(walker.source, element, image, index)
    raise ConversionError("there are no pixels")


def _take(walker: Walker, element: Element, into: Attributes, item_index: int = 0) -> None:
    if element.tag in _VALUES and element.length:
        into.pop(key_of(element.tag), None)  # A functional group overrides what came before it.
        Decoder(walker, _MAX_VALUE_BYTES).take(element, into)
    elif element.tag in _WORDS and element.length <= _MAX_VALUE_BYTES:
        data = walker.source.read(element.length)
        swapped = not element.layout.little_endian and element.vr in ("US", "SS", "OW")
        into[key_of(element.tag)] = (_swap(data) if swapped else data).decode("latin-1")
    elif element.tag in _TABLES | _GROUPS and (element.is_sequence or element.vr == "UN"):
        item = _item(walker, element, item_index)
        into |= {key_of(element.tag): [item]} if element.tag in _TABLES else item


def _item(walker: Walker, sequence: Element, index: int) -> Attributes:
    item: Attributes = {}
    try:
        for number, (_, elements) in enumerate(walker.items(sequence, _WANTED)):
            for element in elements:
                if number == index:
                    _take(walker, element, item)
    except MalformedError as error:
        walker.recover(sequence, error)
    return item


def _encapsulated(fd: int, position: int, syntax: str, image: Attributes, index: int) -> Picture:
    if syntax not in DECODABLE | {UNCOMPRESSED_FRAMES, DEFLATED_FRAMES}:
        raise ConversionError("there is no decoder for the transfer syntax")
    data = compressed_frame(fd, position, image, index)
    if syntax in DECODABLE:
        cells, colour = next(decode(io.BytesIO(encapsulate([data])), syntax, image, 1))
        if syntax != RLELossless:  # The others code samples, not whole cells.
            image.pop("HighBit", None)
        return Picture(cells, image | {"PhotometricInterpretation": colour})
    if syntax == DEFLATED_FRAMES:
        rows, columns, samples, bits = dimensions(image)
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, rows * columns * samples * bits // 8 + 1)
    pixels = Element(PIXEL_DATA, "OB", len(data), 0, layout_of(syntax), 0)
    return _native(Source(data), pixels, image | {"NumberOfFrames": "1"}, 0)


def _native(source: Source, pixels: Element, image: Attributes, index: int) -> Picture:
    rows, columns, samples, bits = dimensions(image)
    if not rows * columns or bits not in (1, 8, 16, 32, 64) or _FLOAT_BITS.get(pixels.tag, bits) != bits:
        raise ConversionError("the image attributes describe no pixels")
    count = rows * columns * samples
    if halved := is_halved(pixels, image):
        count = rows * columns * 2
    # Read from a word's edge, since frames of 1 or 8 bits need not start at one.
    words, lead_bits = divmod(index * count * bits, 16)
    size = (lead_bits + count * bits + 7) // 8
    if 2 * words + size > pixels.length:
        raise ConversionError("the pixel data is too short")
    source.skip_to(pixels.start + 2 * words)
    data = b"".join(source.chunks(min(size + size % 2, pixels.length - 2 * words)))
    if bits <= 8 and pixels.vr == "OW" and not pixels.layout.little_endian:
        data = _swap(data)
    cells: NDArray[Any]
    if bits == 1:
        cells = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[lead_bits : lead_bits + count]
        image = image | {"BitsStored": "1", "HighBit": "0", "PixelRepresentation": "0"}
    else:
        order, kind = "<" if pixels.layout.little_endian else ">", "f" if pixels.tag in _FLOAT_BITS else "u"
        cells = np.frombuffer(data, f"{order}{kind}{bits // 8}", count, lead_bits // 8)
        if cells.dtype == ">u4":  # PS3.5 8.1.1 puts the low word first, but not every writer does. One order is noise.
            cells = min(cells, cells << 16 | cells >> 16, key=_roughness)
    if halved:
        cells = cells.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]]
    elif samples > 1 and integer_of(image, "PlanarConfiguration"):
        cells = cells.reshape(samples, -1).T
    return Picture(cells.reshape((rows, columns, samples) if samples > 1 else (rows, columns)), image)


def _roughness(cells: NDArray[Any]) -> float:
    return float(np.abs(np.diff(cells.astype(np.int32))).sum(dtype=np.float64))


def _swap(data: bytes) -> bytes:
    return np.frombuffer(data, np.uint16, len(data) // 2).byteswap().tobytes()
