"""Decode compressed frames to pixel arrays. This loads the codecs, so only the decoding processes import it."""

from collections.abc import Iterator
from typing import Any, BinaryIO

from numpy.typing import NDArray
from pydicom.pixels import get_decoder
from pydicom.uid import UID

from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.encoding.dataset.syntaxes import JPEG_LOSSLESS, JPEG_LOSSY
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images import jpeg
from appliance.encoding.images.pixels import dimensions

Frames = Iterator[tuple[NDArray[Any], str]]  # Each with the Photometric Interpretation that it now has.


def decode(pixels: BinaryIO, syntax: str, image: Attributes, count: int) -> Frames:
    """Decode `count` encapsulated frames in turn. `pixels` must be positioned at their offset table."""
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
