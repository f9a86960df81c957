"""The transfer syntaxes that we can index, and how each one lays out its elements (PS3.5 section 10)."""

from dataclasses import dataclass

from pydicom import uid

IMPLICIT = str(uid.ImplicitVRLittleEndian)
EXPLICIT = str(uid.ExplicitVRLittleEndian)
BIG_ENDIAN = str(uid.ExplicitVRBigEndian)
DEFLATED = str(uid.DeflatedExplicitVRLittleEndian)
UNCOMPRESSED_FRAMES = "1.2.840.10008.1.2.1.98"
DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
BASELINE = str(uid.JPEGBaseline8Bit)
EXTENDED = str(uid.JPEGExtended12Bit)
SV1 = str(uid.JPEGLosslessSV1)
JPEG_LS = str(uid.JPEGLSLossless)
J2K_LOSSLESS = str(uid.JPEG2000Lossless)
J2K = str(uid.JPEG2000)

# Best first: explicit VR keeps the type of private elements.
NATIVE = (EXPLICIT, IMPLICIT, BIG_ENDIAN)


def _family(*numbers: object) -> frozenset[str]:
    return frozenset(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


JPEG_LOSSLESS = _family(57, 70)
JPEG_LOSSY = _family(*range(50, 57))  # Sequential and progressive; the hierarchical processes are not among them.
VIDEO = _family(*range(100, 109), *(f"{number}.1" for number in range(100, 107)))
MPEG2, HEVC = _family(100, 101, "100.1", "101.1"), _family(107, 108)  # The other video is H.264.
JPEG_FAMILY = _family(*range(50, 67), 70, 80, 81, *range(90, 94), 201, 202, 203)  # Their frames end with FF D9.
NATIVE_FRAMES = frozenset({UNCOMPRESSED_FRAMES, DEFLATED_FRAMES})  # Encapsulated, but with no image codec.
_LOSSLESS_FRAMES = JPEG_LOSSLESS | NATIVE_FRAMES | _family(80, 90, 201, 202) | {str(uid.RLELossless)}
DECODABLE = _LOSSLESS_FRAMES | JPEG_LOSSY | _family(81, 91, 203)
ENCAPSULATED = DECODABLE | VIDEO | JPEG_FAMILY | _family(110, 111, 112)
UNCOMPRESSED = frozenset({*NATIVE, DEFLATED})
LOSSLESS = UNCOMPRESSED | _LOSSLESS_FRAMES  # Of those that we decode.
# JPIP is left out on purpose: such an object holds a link to its pixels, so Success would promise what we lack.
SUPPORTED = ENCAPSULATED | UNCOMPRESSED


@dataclass(frozen=True, slots=True)
class Layout:
    """How a transfer syntax encodes elements: with or without their VR, and in which byte order."""

    explicit: bool
    little_endian: bool


IMPLICIT_LAYOUT = Layout(explicit=False, little_endian=True)
EXPLICIT_LAYOUT = Layout(explicit=True, little_endian=True)


def layout_of(syntax: str) -> Layout:
    return Layout(explicit=syntax != IMPLICIT, little_endian=syntax != BIG_ENDIAN)


def name_of(identifier: str) -> str:
    """The standard's name for a UID, or else the UID."""
    entry = uid.UID_dictionary.get(identifier)
    return entry[0] if entry and entry[0] else identifier
