"""Read what a compressed frame says of itself. This loads no codec.

Where that differs from the data set's attributes, the frame is right (PS3.5 8.2.1, 8.2.3 and 8.2.4).
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from pydicom.uid import RLELossless

HEAD_BYTES = 256 * 1024

_LOSSLESS, _LS = (0xC3, 0xCB), 0xF7
# By the Start of Frame marker (ITU-T T.81 table B.1, T.87 table C.1). The first is true of any such stream.
_JPEG = {
    0xC0: (50, 51),
    0xC1: (51, 50),
    0xC2: (55, 53),
    0xC3: (57, 70),
    0xC9: (52,),
    0xCA: (56, 54),
    0xCB: (58,),
    _LS: (81, 80),
}
_APP0, _APP14, _SOS = 0xE0, 0xEE, 0xDA
_JPEG_2000 = (91, 90, 201, 202, 203)
_HIGH_THROUGHPUT = (203, 201, 202, 90, 91)
_SOC_SIZ, _COD, _SOT = b"\xff\x4f\xff\x51", 0x52, 0x90
_SYCC = 18  # Among the enumerated colour spaces.


class Codec(Enum):
    JPEG_LOSSY = auto()
    JPEG_LOSSLESS = auto()
    JPEG_LS = auto()
    JPEG_2000 = auto()


@dataclass(frozen=True)
class Header:
    """The header of a frame in JPEG, JPEG-LS or JPEG 2000."""

    codec: Codec
    syntaxes: tuple[str, ...]  # As `syntaxes_of` returns them.
    rows: int  # 0 if a JPEG stream states them only at its end.
    columns: int
    samples: int
    precision: int
    is_lossy: bool  # A JPEG 2000 stream can also have lost by being cut short, which its header does not show.
    colour: str = ""  # RGB or YBR_FULL, if the stream says what its samples are, once its own transform is undone.
    # The rest is of JPEG 2000 alone.
    start: int = 0  # Of the code stream, which is further on in a JP2 file.
    subsampling: tuple[int, int] = (1, 1)  # Of the last component, across and down.
    has_colour_transform: bool = False
    resolutions: int = 0


def header_of(head: bytes) -> Header | None:
    """Read the header of the frame that starts with `head`. Returns None for RLE, and for an unknown stream."""
    try:
        return _jpeg(head) if head.startswith(b"\xff\xd8") else _jpeg_2000(head)
    except (struct.error, IndexError):
        return None


def syntaxes_of(head: bytes) -> tuple[str, ...]:
    """Return the transfer syntaxes that fit a frame that starts with `head`, or none for an unknown stream.

    The one to choose comes first, and then those that its decoder reads too.
    """
    if len(head) >= 64 and 1 <= (rle := struct.unpack_from("<2L", head))[0] <= 15 and rle[1] == 64:  # PS3.5 G.5
        return (str(RLELossless),)
    return header.syntaxes if (header := header_of(head)) else ()


def _uids(numbers: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


def _segments(head: bytes, at: int, last: int) -> Iterator[tuple[int, bytes]]:
    """Yield each marker from `at` on with its parameters, up to and including `last`."""
    while 0 <= (at := head.find(b"\xff", at)) < len(head) - 4:  # Decoders pass over stray bytes too.
        if (marker := head[at + 1]) in (0x00, 0xFF):
            at += 1
            continue
        end = at + 2 + int.from_bytes(head[at + 2 : at + 4], "big")
        yield marker, head[at + 4 : end]
        if marker == last:
            return
        at = end


def _jpeg(head: bytes) -> Header | None:
    kind, frame, scan, labelled = 0, b"", bytes(3), ""
    for marker, data in _segments(head, 2, _SOS):
        if marker in _JPEG:
            kind, frame = marker, data
        elif marker == _SOS:
            scan = data
        elif marker == _APP0 and data.startswith(b"JFIF"):
            labelled = "YBR_FULL"
        elif marker == _APP14 and data.startswith(b"Adobe"):
            labelled = labelled or {b"\x00": "RGB", b"\x01": "YBR_FULL"}.get(data[11:12], "")
    if not kind:
        return None
    precision, rows, columns, samples = struct.unpack_from(">BHHB", frame)
    size = (rows, columns, samples, precision)
    # A scan's header ends with the predictor or JPEG-LS's error bound, another byte, and the point transform.
    selector, drops_bits = scan[-3], bool(scan[-1] & 0x0F)
    numbers = _JPEG[kind][::-1] if (kind, selector) in ((0xC3, 1), (_LS, 0)) else _JPEG[kind]
    # Lossless encoders write these labels whatever the samples are, so they count only in lossy JPEG.
    if kind == _LS:
        return Header(Codec.JPEG_LS, _uids(numbers), *size, is_lossy=drops_bits or selector > 0)
    if kind in _LOSSLESS:
        return Header(Codec.JPEG_LOSSLESS, _uids(numbers), *size, is_lossy=drops_bits)
    names, is_subsampled = frame[6::3], len(set(frame[7::3])) > 1
    colour = "RGB" if names.upper() == b"RGB" else labelled or ("YBR_FULL" if is_subsampled else "")
    return Header(Codec.JPEG_LOSSY, _uids(numbers), *size, is_lossy=True, colour=colour)


def _jpeg_2000(head: bytes) -> Header | None:
    """Read the SIZ and COD segments (ITU-T T.800 A.5.1 and A.6.1)."""
    start, is_sycc = _jp2_boxes(head) if head[4:8] == b"jP  " else (0, False)
    if not head.startswith(_SOC_SIZ, start):
        return None
    capabilities, right, bottom, left, top, samples, depth = struct.unpack_from(">H4L16xHB", head, start + 6)
    across, down = struct.unpack_from("2B", head, start + 40 + 3 * samples)
    style = dict(_segments(head, start + 2, _SOT)).get(_COD, b"")
    transform, levels, is_reversible = struct.unpack_from("4xBB3xB", style)
    return Header(
        Codec.JPEG_2000,
        _uids(_HIGH_THROUGHPUT if capabilities & 0x4000 else _JPEG_2000),
        bottom - top,
        right - left,
        samples,
        precision=(depth & 0x7F) + 1,
        is_lossy=not is_reversible,
        colour="YBR_FULL" if is_sycc or (across, down) != (1, 1) else "RGB" if transform else "",
        start=start,
        subsampling=(across, down),
        has_colour_transform=bool(transform),
        resolutions=levels + 1,
    )


def _jp2_boxes(head: bytes) -> tuple[int, bool]:
    """Return where a JP2 file's code stream starts, and whether its colour space is sYCC (ITU-T T.800 I.4 and I.5)."""
    at, is_sycc = 0, False
    while True:
        length, kind = struct.unpack_from(">L4s", head, at)
        content = at + 8
        if length == 1:
            length, content = struct.unpack_from(">Q", head, content)[0], content + 8
        if kind == b"jp2c" or length < 8 or at + length > len(head):
            return content, is_sycc
        if kind == b"colr":
            is_sycc |= head[content] == 1 and head[content + 3 : content + 7] == _SYCC.to_bytes(4, "big")
        at = content if kind == b"jp2h" else at + length  # That one holds boxes.
