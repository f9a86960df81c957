"""Turn the bytes of uncompressed frames into arrays of cells, and back (PS3.5 8.1.1 and 8.2)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.encoding.dataset.byte_order import pixel_word_vr, swapped
from appliance.encoding.dataset.elements import PIXEL_DATA, Element
from appliance.encoding.dataset.scan import FLOAT_BITS
from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.pixels import dimensions, is_halved


def read_cells(source: Source, pixels: Element, image: Attributes, index: int) -> NDArray[Any]:
    """Read one frame as rows by columns, and for colour by samples. Integer cells are unsigned and unmasked."""
    rows, columns, samples, bits = dimensions(image)
    if not rows * columns or bits not in (1, 8, 16, 32, 64) or FLOAT_BITS.get(pixels.tag, bits) != bits:
        raise ConversionError("the image attributes describe no pixels")
    halved = is_halved(pixels, image)
    count = rows * columns * (2 if halved else samples)
    # Read from a word's edge, since frames of 1 or 8 bits need not start at one.
    words, lead_bits = divmod(index * count * bits, 16)
    size = (lead_bits + count * bits + 7) // 8
    if 2 * words + size > pixels.length:
        raise ConversionError("the pixel data is too short")
    source.skip_to(pixels.start + 2 * words)
    data = b"".join(source.chunks(min(size + size % 2, pixels.length - 2 * words)))
    if not pixels.layout.little_endian:
        data = swapped(data, pixel_word_vr(source, pixels, bits))
    cells: NDArray[Any]
    if bits == 1:
        cells = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[lead_bits : lead_bits + count]
    else:
        cells = np.frombuffer(data, f"<{'u' if pixels.tag == PIXEL_DATA else 'f'}{bits // 8}", count, lead_bits // 8)
    if halved:
        cells = cells.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]]
    elif samples > 1 and integer_of(image, "PlanarConfiguration"):
        cells = cells.reshape(samples, -1).T
    return cells.reshape((rows, columns, samples) if samples > 1 else (rows, columns))


def fits(cells: NDArray[Any], bits: int) -> bool:
    """Whether every value can be held in so many allocated bits."""
    if bits == 1:  # Encoders that need more than one bit write any other value for 1.
        return True
    if 8 * cells.itemsize <= bits:
        return True
    return np.array_equal(cells, cells.astype(f"{cells.dtype.kind}{bits // 8}"))


def arranged(cells: NDArray[Any], image: Attributes) -> NDArray[Any]:
    """Return a frame's cells in the order and size that the attributes describe.

    Raises ConversionError if they describe another frame.
    """
    rows, columns, samples, bits = dimensions(image)
    if np.atleast_3d(cells).shape != (rows, columns, samples):
        raise ConversionError("a compressed frame does not have the rows, columns and samples of the image")
    if not fits(cells, bits):
        raise ConversionError("the compressed pixels are deeper than Bits Allocated")
    if samples == 3 and text_of(image, "PhotometricInterpretation").endswith("_422") and not columns % 2:
        pairs = cells.reshape(-1, 2, 3)  # Y Y Cb Cr (PS3.3 C.7.6.3.1.2)
        shared = (pairs[:, 0, 1:].astype(np.int64) + pairs[:, 1, 1:] + 1) // 2
        cells = np.hstack([pairs[:, :, 0], shared.astype(cells.dtype)])
    elif samples > 1 and integer_of(image, "PlanarConfiguration"):
        cells = cells.transpose(2, 0, 1)
    return (cells != 0 if bits == 1 else cells.astype(f"<{cells.dtype.kind}{bits // 8}", copy=False)).ravel()


def packed(frames: Iterable[NDArray[Any]]) -> Iterator[bytes]:
    """Yield the bytes of frames from `arranged`. Frames of single bits follow each other with no padding."""
    spare = np.empty(0, np.bool_)
    for cells in frames:
        if cells.dtype != np.bool_:
            yield cells.tobytes()
            continue
        bits = np.concatenate([spare, cells])
        whole, spare = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole, bitorder="little").tobytes()
    yield np.packbits(spare, bitorder="little").tobytes()
