"""Compressed frames to arrays. This loads the codecs, so only the decoding processes import it."""

import os
from collections.abc import Iterator
from typing import Any, BinaryIO

from numpy.typing import NDArray
from pydicom.pixels import get_decoder
from pydicom.uid import UID

from appliance.encoding import jpeg
from appliance.encoding.attributes import Attributes, integer_of, text_of
from appliance.encoding.syntaxes import JPEG_LOSSLESS, JPEG_LOSSY
from appliance.encoding.transcode import ConversionError

MAX_FRAME_BYTES = 1024**3

Frames = Iterator[tuple[NDArray[Any], str]]  # Each with the Photometric Interpretation that it now has.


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
    """Opened anew, since an icon and its image are read in turns and each needs a position of its own."""
    file = os.fdopen(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY), "rb")
    file.seek(position)
    return file


def decode(pixels: BinaryIO, syntax: str, image: Attributes, count: int) -> Frames:
    """`pixels` stands at the offset table of `count` encapsulated frames."""
    rows, columns, samples, bits = dimensions(image)
    if bits not in (8, 16, 32, 64):
        raise ConversionError(f"pixels of {bits} bits cannot be decompressed")
    colour = text_of(image, "PhotometricInterpretation")
    transformed = syntax in JPEG_LOSSY or colour in ("YBR_ICT", "YBR_RCT")  # The only samples that decoding transforms.
    for frame, properties in get_decoder(UID(syntax)).iter_array(
        pixels,
        raw=syntax not in JPEG_LOSSY,  # Converting YBR to RGB rounds, so only what is lossy already gets it.
        decoding_plugin=jpeg.plugin_for(syntax) if syntax in JPEG_LOSSLESS | JPEG_LOSSY else "",
        rows=rows,
        columns=columns,
        samples_per_pixel=samples,
        number_of_frames=count,
        bits_allocated=bits,
        bits_stored=integer_of(image, "BitsStored") or bits,
        pixel_representation=integer_of(image, "PixelRepresentation") or 0,
        photometric_interpretation=colour,
        planar_configuration=integer_of(image, "PlanarConfiguration") or 0,
        correct_unused_bits=False,  # They can hold an overlay.
    ):
        decoded = str(properties["photometric_interpretation"]) if transformed else colour
        yield frame, decoded.removesuffix("_422")  # Decoders fill in samples.
