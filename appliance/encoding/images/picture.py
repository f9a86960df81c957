"""Read a frame of an object, or its own icon, with the attributes that say how to show it."""

import io
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from pydicom.encaps import encapsulate
from pydicom.uid import RLELossless

from appliance.encoding.dataset.attributes import Attributes, Decoder, key_of, tag_of, tags_of
from appliance.encoding.dataset.byte_order import swapped
from appliance.encoding.dataset.elements import Element, Walker
from appliance.encoding.dataset.scan import IMAGE_TAGS, PIXEL_TAGS
from appliance.encoding.dataset.source import MalformedError, open_source
from appliance.encoding.dataset.syntaxes import DECODABLE, NATIVE_FRAMES, layout_of
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.frames import decode, described
from appliance.encoding.images.native import read_cells
from appliance.encoding.images.pixels import compressed_frame, dimensions, frame_count, has_fragments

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
_VALUES = IMAGE_TAGS | tags_of(
    "HighBit PixelPaddingValue PixelPaddingRangeLimit RescaleIntercept RescaleSlope WindowCenter WindowWidth "
    "VOILUTFunction PresentationLUTShape " + " ".join(ASPECT_KEYS)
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


def read_picture(
    fd: int, offset: int, length: int, syntax: str, own_icon: bool, frame: int | None = None, keep_colour: bool = False
) -> Picture:
    """Read and decode a frame of the object, or its own icon. `frame` counts from 0, and defaults to the middle one.

    With `keep_colour`, the samples are in the colour model that the object declares.
    """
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
            return _encapsulated(fd, offset + element.start, syntax, image, index, keep_colour)
        elif element.length:
            return _picture(read_cells(walker.source, element, image, index), image)
    raise ConversionError("there are no pixels")


def _take(walker: Walker, element: Element, into: Attributes, item_index: int = 0) -> None:
    if element.tag in _VALUES and element.length:
        into.pop(key_of(element.tag), None)  # A functional group overrides what came before it.
        Decoder(walker, _MAX_VALUE_BYTES).take(element, into)
    elif element.tag in _WORDS and element.length <= _MAX_VALUE_BYTES:
        data = walker.source.read(element.length)
        words = data if element.layout.little_endian else swapped(data, element.vr)
        into[key_of(element.tag)] = words.decode("latin-1")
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


def _encapsulated(fd: int, position: int, syntax: str, image: Attributes, index: int, keep_colour: bool) -> Picture:
    if syntax not in DECODABLE:
        raise ConversionError("there is no decoder for the transfer syntax")
    alone = io.BytesIO(encapsulate([compressed_frame(fd, position, image, index)]))
    cells, colour = next(decode(alone, syntax, image, 1, keep_colour=keep_colour))
    if syntax not in NATIVE_FRAMES | {RLELossless}:  # The others code samples, not whole cells.
        image.pop("HighBit", None)
    return _picture(cells, described(cells, colour, image))


def _picture(cells: NDArray[Any], image: Attributes) -> Picture:
    if dimensions(image)[3] == 1:
        return Picture((cells != 0).view("u1"), image | {"BitsStored": "1", "HighBit": "0", "PixelRepresentation": "0"})
    return Picture(cells, image)
