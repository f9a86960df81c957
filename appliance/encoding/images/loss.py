"""Tell whether a frame's compression lost anything. This loads the codecs, so only the decoding processes import it."""

import imagecodecs
from openjpeg.utils import encode_array

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.images.codestreams import Codec, Header
from appliance.encoding.images.frames import header_in

_START_OF_DATA = b"\xff\x93"
_USUAL_RESOLUTIONS = 6


def has_lost(stream: bytes, syntax: str, image: Attributes) -> bool:
    """Whether compressing this frame lost something, or may have and nothing says otherwise."""
    if not (header := header_in(stream, syntax)):
        return syntax not in syntaxes.LOSSLESS
    if header.is_lossy or header.codec is not Codec.JPEG_2000:
        return header.is_lossy
    if syntax in syntaxes.LOSSLESS or text_of(image, "LossyImageCompression") == "00":
        return False
    return not _is_provably_whole(stream[header.start :], header)


def _is_provably_whole(code: bytes, header: Header) -> bool:
    """Whether encoding a reversible JPEG 2000 stream's pixels without loss gives the same packets again.

    Such a stream is made lossy by leaving out its last bit planes, which no header shows. One that was encoded with
    other options than ours fails this test too, and so counts as lossy.
    """
    bits, transform, resolutions = header.precision, header.has_colour_transform, header.resolutions
    again: bytes | bytearray | memoryview
    try:
        cells = imagecodecs.jpeg2k_decode(code)
        if resolutions == _USUAL_RESOLUTIONS:  # imagecodecs gives a small image fewer, and this one never does.
            again = encode_array(cells, bits, int(transform), transform)
        else:
            again = imagecodecs.jpeg2k_encode(
                cells, codecformat="j2k", reversible=True, bitspersample=bits, mct=transform, resolutions=resolutions
            )
    except (RuntimeError, ValueError):
        return False
    return code.partition(_START_OF_DATA)[2].startswith(bytes(again).partition(_START_OF_DATA)[2])
