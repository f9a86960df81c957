"""Decode compressed frames to pixel arrays. This loads the codecs, so only the decoding processes import it."""

import itertools
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from numpy.typing import NDArray
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import get_decoder
from pydicom.uid import UID

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.encoding.dataset.elements import PIXEL_DATA, Element
from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images import jpeg, native
from appliance.encoding.images.codestreams import Codec, Header, header_of
from appliance.encoding.images.colour import converted, model_of
from appliance.encoding.images.pixels import dimensions

Frames = Iterator[tuple[NDArray[Any], str]]  # Each with the Photometric Interpretation that it now has.

# For each codec, a transfer syntax whose decoder in pydicom reads all its streams.
_DECODERS = {
    Codec.JPEG_LOSSY: syntaxes.EXTENDED,
    Codec.JPEG_LOSSLESS: syntaxes.SV1,
    Codec.JPEG_LS: syntaxes.JPEG_LS,
    Codec.JPEG_2000: syntaxes.J2K,
}
_MODELS = ("RGB", "YBR_FULL", "YBR_PARTIAL")
_SHOWN_AS_RGB = ((2, 1), (2, 2))  # pylibjpeg-openjpeg converts YBR with this subsampling, and cannot be told not to.


def decode(pixels: BinaryIO, syntax: str, image: Attributes, count: int, *, keep_colour: bool = False) -> Frames:
    """Decode `count` encapsulated frames in turn. `pixels` must be positioned at their offset table.

    A frame has the size and depth that its stream states, and each pixel's samples together. With `keep_colour` they
    are in the colour model that `image` declares. Otherwise YBR becomes RGB, unless it is YBR_FULL that is declared
    and not in lossy JPEG: converting rounds, which would spoil a lossless image.
    """
    if dimensions(image)[3] not in (1, 8, 16, 32, 64):
        raise ConversionError(f"pixels of {dimensions(image)[3]} bits cannot be decompressed")
    declared = text_of(image, "PhotometricInterpretation")
    for stream in streams(pixels, count):
        header = header_in(stream, syntax)
        cells = _cells(stream, header, syntax, image)
        if cells.ndim == 2:
            yield cells, "MONOCHROME2" if model_of(declared) in _MODELS else declared
        elif cells.shape[2] != 3 or declared == "HSV":
            yield cells, declared
        else:
            model, target = _model(header, declared), model_of(declared)
            is_jpeg = header and header.codec is Codec.JPEG_LOSSY
            if target not in _MODELS or not (keep_colour or (model == target == "YBR_FULL" and not is_jpeg)):
                target = "RGB"
            bits = integer_of(image, "BitsStored") or 8 * cells.itemsize
            yield converted(cells, model, target, header.precision if header and is_jpeg else bits), target


def streams(pixels: BinaryIO, count: int) -> Iterator[bytes]:
    """Yield up to `count` frames as they are stored. `pixels` must be positioned at their offset table."""
    return itertools.islice(generate_frames(pixels, number_of_frames=count), count)


def header_in(stream: bytes, syntax: str) -> Header | None:
    """Return the frame's header. Plain and deflated frames have none, whatever their first bytes look like."""
    return None if syntax in syntaxes.NATIVE_FRAMES else header_of(stream)


def _model(header: Header | None, declared: str) -> str:
    """Return the colour model of a frame's three samples as its decoder gives them."""
    model = model_of(declared) if model_of(declared) in _MODELS else "RGB"
    if not header or not header.colour:
        return model
    if header.subsampling in _SHOWN_AS_RGB:
        return "RGB"
    # A stream that says YBR does not say in which range.
    return model if (header.colour, model) == ("YBR_FULL", "YBR_PARTIAL") else header.colour


def _cells(stream: bytes, header: Header | None, syntax: str, image: Attributes) -> NDArray[Any]:
    rows, columns, samples, bits = dimensions(image)
    if syntax in syntaxes.NATIVE_FRAMES:
        if syntax == syntaxes.DEFLATED_FRAMES:
            stream = zlib.decompressobj(-zlib.MAX_WBITS).decompress(stream, rows * columns * samples * bits // 8 + 1)
        pixels = Element(PIXEL_DATA, "OB", len(stream), 0, syntaxes.EXPLICIT_LAYOUT, 0)
        return native.read_cells(Source(stream), pixels, image | {"NumberOfFrames": "1"}, 0)
    stored = min(integer_of(image, "BitsStored") or bits, bits)
    if header:
        syntax, stored = _DECODERS[header.codec], header.precision
        size = (header.rows or rows, header.columns, header.samples, 8 if stored <= 8 else 16 if stored <= 16 else 32)
        keys = ("Rows", "Columns", "SamplesPerPixel", "BitsAllocated")
        rows, columns, samples, bits = dimensions(dict(zip(keys, map(str, size), strict=True)))
        if header.colour == "YBR_FULL":  # Shown a JP2 file's boxes, the decoder would convert the samples.
            stream = stream[header.start :]
    elif syntax in syntaxes.JPEG_LOSSY:
        syntax = _DECODERS[Codec.JPEG_LOSSY]
    frames = get_decoder(UID(syntax)).iter_array(
        encapsulate([stream]),
        raw=True,
        decoding_plugin=jpeg.plugin_for(syntax) if syntax in syntaxes.JPEG_LOSSLESS | syntaxes.JPEG_LOSSY else "",
        rows=rows,
        columns=columns,
        samples_per_pixel=samples,
        number_of_frames=1,
        bits_allocated=bits,
        bits_stored=stored,
        pixel_representation=int(bits > 1 and integer_of(image, "PixelRepresentation") == 1),
        photometric_interpretation="RGB" if samples > 1 else "MONOCHROME2",
        planar_configuration=0,  # The stream decides, and a decoder that gives planes says so itself.
        correct_unused_bits=False,  # They can hold an overlay.
    )
    return next(frames)[0]


def described(cells: NDArray[Any], colour: str, image: Attributes) -> Attributes:
    """Return the image's attributes, changed where they do not describe a frame from `decode`."""
    size = (*cells.shape, 1)[:3]
    changes: dict[str, object] = {"PhotometricInterpretation": colour}
    if size != dimensions(image)[:3]:
        changes |= zip(("Rows", "Columns", "SamplesPerPixel"), size, strict=True)
    if cells.ndim == 3:
        changes["PlanarConfiguration"] = 0
    if not native.fits(cells, dimensions(image)[3]):
        bits = 8 * cells.itemsize
        changes |= {"BitsAllocated": bits, "BitsStored": bits, "HighBit": bits - 1}
    return image | {key: str(value) for key, value in changes.items()}
