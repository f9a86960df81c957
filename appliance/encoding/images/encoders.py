"""Encode pixel arrays as compressed frames. This loads the codecs, so only the decoding processes import it."""

from dataclasses import dataclass
from typing import Any

import imagecodecs
from numpy.typing import NDArray
from openjpeg.utils import encode_array

from appliance.encoding.dataset import syntaxes

_SPIFF_END = bytes.fromhex("ffe8 0008 00000001")  # The entry that ends a SPIFF header. The bare stream follows.


@dataclass(frozen=True)
class Encoder:
    syntax: str
    level: int  # For JPEG the quality, for JPEG 2000 the ratio; 0 if it is lossless.
    precision: int  # JPEG-LS takes the whole word instead.
    colour: str  # The Photometric Interpretation of the frames that it is given.

    @property
    def coded_colour(self) -> str:
        """The Photometric Interpretation of the compressed frames (PS3.5 8.2.1 and 8.2.4)."""
        transforms = {syntaxes.J2K_LOSSLESS: "YBR_RCT", syntaxes.J2K: "YBR_ICT", syntaxes.BASELINE: "YBR_FULL_422"}
        return transforms.get(self.syntax, self.colour) if self.colour == "RGB" else self.colour

    def encode(self, frame: NDArray[Any]) -> bytes:
        is_rgb, bits = self.colour == "RGB", self.precision
        words = frame.view(f"<u{frame.itemsize}")  # JPEG and JPEG-LS know no sign.
        match self.syntax:
            case syntaxes.SV1:
                # The same in and out, so that no sample is converted. Some decoders go by the stream's label,
                # so YBR gets none: asked for YCbCr, imagecodecs writes a stream that cannot be decoded.
                space = {"RGB": "RGB", "YBR_FULL": "UNKNOWN"}.get(self.colour)
                stream = imagecodecs.jpeg8_encode(
                    words, lossless=True, predictor=1, bitspersample=bits, colorspace=space, outcolorspace=space
                )
            case syntaxes.JPEG_LS:
                stream = imagecodecs.jpegls_encode(words)
                if stream[6:11] == b"SPIFF":  # PS3.5 8.2.3 asks for the interchange format.
                    stream = bytes(stream).partition(_SPIFF_END)[2]
            case syntaxes.J2K_LOSSLESS:
                stream = imagecodecs.jpeg2k_encode(
                    frame, codecformat="j2k", reversible=True, bitspersample=bits, mct=is_rgb, planar=False
                )
            case syntaxes.J2K:  # imagecodecs cannot aim at a ratio.
                stream = encode_array(frame, bits, int(is_rgb), is_rgb, compression_ratios=[self.level])
            case _:
                stream = imagecodecs.jpeg8_encode(
                    frame, self.level, bitspersample=bits, optimize=True, subsampling="422" if is_rgb else None
                )
        return bytes(stream) + bytes(len(stream) % 2)
