"""The application profiles of PS3.11: what a file set may hold, so that a reader of that profile can show it all."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

_EXPLICIT = "1.2.840.10008.1.2.1"
_RLE = "1.2.840.10008.1.2.5"
_JPEG = "1.2.840.10008.1.2.4."
_US = "1.2.840.10008.5.1.4.1.1.6.1"
_US_MULTI_FRAME = "1.2.840.10008.5.1.4.1.1.3.1"

# PS3.11 table C.3-2.
_US_COLOURS = {
    _EXPLICIT: frozenset({"MONOCHROME2", "RGB", "PALETTE COLOR", "YBR_FULL_422", "YBR_PARTIAL_422"}),
    _RLE: frozenset({"MONOCHROME2", "RGB", "PALETTE COLOR", "YBR_FULL"}),
    f"{_JPEG}50": frozenset({"YBR_FULL_422", "YBR_PARTIAL_422"}),
}


class Calibration(Enum):
    """The calibration that an ultrasound profile requires of its images."""

    NONE = auto()
    SPATIAL = auto()
    COMBINED = auto()


@dataclass(frozen=True)
class Profile:
    title: str
    syntaxes: frozenset[str] | None  # None for no profile at all.
    classes: frozenset[str] | None = None  # None for every standard one.
    colours: Mapping[str, frozenset[str]] | None = None  # The Photometric Interpretations, by syntax.
    calibration: Calibration = Calibration.NONE

    def takes_class(self, sop_class: str) -> bool:
        if self.classes is None:
            return self.syntaxes is None or sop_class.startswith("1.2.840.10008.")
        return sop_class in self.classes

    def takes_syntax(self, syntax: str) -> bool:
        return self.syntaxes is None or syntax in self.syntaxes

    def takes_pixels(self, syntax: str, colour: str) -> bool:
        return self.takes_syntax(syntax) and (self.colours is None or colour in self.colours[syntax])


def _general(title: str, *compressed: int) -> Profile:
    return Profile(title, frozenset({_EXPLICIT, *(f"{_JPEG}{number}" for number in compressed)}))


def _ultrasound(title: str, calibration: Calibration) -> Profile:
    classes = frozenset({_US} if title.endswith("SF") else {_US, _US_MULTI_FRAME})
    return Profile(title, frozenset(_US_COLOURS), classes, _US_COLOURS, calibration)


PROFILES = {
    "general": _general("STD-GEN-CD"),
    "general-jpeg": _general("STD-GEN-DVD-JPEG", 50, 51, 70),
    "general-j2k": _general("STD-GEN-DVD-J2K", 90, 91),
    "ultrasound": _ultrasound("STD-US-ID-MF", Calibration.NONE),
    "ultrasound-sf": _ultrasound("STD-US-ID-SF", Calibration.NONE),
    "ultrasound-sc": _ultrasound("STD-US-SC-MF", Calibration.SPATIAL),
    "ultrasound-sc-sf": _ultrasound("STD-US-SC-SF", Calibration.SPATIAL),
    "ultrasound-cc": _ultrasound("STD-US-CC-MF", Calibration.COMBINED),
    "ultrasound-cc-sf": _ultrasound("STD-US-CC-SF", Calibration.COMBINED),
    "none": Profile("none", None),
}
