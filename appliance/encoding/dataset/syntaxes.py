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
JPEG_LOSSY = _family(50, 51)
VIDEO = _family(*range(100, 109), *(f"{number}.1" for number in range(100, 107)))
DECODABLE = JPEG_LOSSLESS | JPEG_LOSSY | _family(80, 81, 90, 91, 201, 202, 203) | {str(uid.RLELossless)}
ENCAPSULATED = (
    DECODABLE | VIDEO | _family(*range(52, 67), 92, 93, 110, 111, 112) | {UNCOMPRESSED_FRAMES, DEFLATED_FRAMES}
)
UNCOMPRESSED = frozenset({*NATIVE, DEFLATED})
LOSSLESS = UNCOMPRESSED | JPEG_LOSSLESS | _family(80, 90, 201, 202) | {str(uid.RLELossless)}  # Of those that we decode.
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
