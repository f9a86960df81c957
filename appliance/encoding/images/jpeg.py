"""A pydicom decoder plugin for JPEG that asks imagecodecs first.

In lossless JPEG, pylibjpeg-libjpeg clamps a sample where T.81 H.2.1 wraps it, which turns some ultrasound images
white. It also refuses sloppy scan headers. It remains the second choice, for streams that imagecodecs refuses.
"""

import imagecodecs
import libjpeg
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import DecodeRunner
from pydicom.uid import UID

_NAME = "imagecodecs"


def plugin_for(syntax: str) -> str:
    decoder = get_decoder(UID(syntax))
    if _NAME not in decoder.available_plugins:
        decoder.add_plugin(_NAME, (__name__, "decode_frame"))
    return _NAME


def is_available(_syntax: str) -> bool:
    return True


def decode_frame(stream: bytes, runner: DecodeRunner) -> bytes:
    # The same colour space in and out: samples come as they were coded.
    space = "RGB" if runner.samples_per_pixel == 3 else None
    try:
        frame = imagecodecs.jpeg8_decode(stream, colorspace=space, outcolorspace=space)
    except imagecodecs.Jpeg8Error:
        frame = libjpeg.decode(stream)
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * frame.dtype.itemsize)
    return bytes(frame.tobytes())
