"""Tell from the start of a compressed frame which transfer syntaxes it can be in."""

import struct

from pydicom.uid import RLELossless

HEAD_BYTES = 256 * 1024

# By the Start of Frame marker (ITU-T T.81 table B.1, T.87 table C.1). The first is true of any such stream.
_JPEG = {0xC0: (50, 51), 0xC1: (51, 50), 0xC3: (57, 70), 0xF7: (81, 80)}
_JPEG_2000 = (91, 90, 201, 202, 203)
_HIGH_THROUGHPUT = (203, 201, 202, 90, 91)


def syntaxes_of(head: bytes) -> tuple[str, ...]:
    """Return the transfer syntaxes that fit a frame that starts with `head`, or none for an unknown stream.

    The one to choose comes first, and then those that its decoder reads too.
    """
    if len(head) >= 64 and 1 <= (rle := struct.unpack_from("<2L", head))[0] <= 15 and rle[1] == 64:  # PS3.5 G.5
        return (str(RLELossless),)
    numbers: tuple[int, ...] = ()
    if head.startswith(b"\xff\xd8"):
        numbers = _jpeg(head)
    elif head.startswith(b"\xff\x4f\xff\x51") and len(head) > 6:
        numbers = _HIGH_THROUGHPUT if head[6] & 0x40 else _JPEG_2000  # Bit 14 of Rsiz.
    elif head[4:8] == b"jP  ":
        numbers = _JPEG_2000
    return tuple(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


def _jpeg(head: bytes) -> tuple[int, ...]:
    at, frame = 2, 0
    while at + 4 < len(head) and head[at] == 0xFF:
        marker = head[at + 1]
        end = at + 1 if marker == 0xFF else at + 2 + int.from_bytes(head[at + 2 : at + 4], "big")
        if marker == 0xDA:  # The third last byte of a scan's header is the predictor, or JPEG-LS's error bound.
            if (frame, head[end - 3 : end - 2]) in ((0xC3, b"\x01"), (0xF7, b"\x00")):
                return _JPEG[frame][::-1]
            break
        at, frame = end, marker if marker in _JPEG else frame
    return _JPEG.get(frame, ())
