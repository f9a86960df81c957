"""Map a picture's pixel cells to brightness, 0 for black to 1 for white (PS3.4 N.2).

Colour becomes either luminance or separate red, green and blue.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.dataset.attributes import Attributes, integer_of, items_of, text_of
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.colour import to_rgb
from appliance.encoding.images.lookup import Table, table_of
from appliance.encoding.images.picture import Picture

Values = NDArray[np.float64]
Step = Callable[[NDArray[Any]], Values]

_LUMA = {"Red": 0.299, "Green": 0.587, "Blue": 0.114}  # PS3.3 C.7.6.3.1.2
_CLIPPED_PERCENT = 0.5  # At each end of an automatic window, so that a few outliers do not set it.
_SURVEY_SIDE = 256


def numbers_of(image: Attributes, key: str) -> list[float]:
    """Return an attribute's values as numbers, stopping at the first that is not a finite number."""
    numbers = []
    for text in text_of(image, key).split("\\"):
        try:
            number = float(text)
        except ValueError:
            break
        if not math.isfinite(number):
            break
        numbers.append(number)
    return numbers


def brightness_of(picture: Picture, for_display: bool) -> Step:
    """Return a function that maps any rows of the picture's cells to brightness.

    With `for_display`, a picture of up to 8 bits is taken as ready to show, and gets no automatic window.
    """
    image, depth = picture.attributes, _Depth(picture)
    colour, is_inverse = text_of(image, "PhotometricInterpretation"), False
    if picture.cells.ndim == 3:
        step = _luminance(colour, picture.cells.shape[2], depth.white)
    elif colour == "PALETTE COLOR" and (palette := _palette(image, depth.signed)):
        step = _weighted(palette)
    else:
        step = _grey(picture, depth, for_display)
        # With MONOCHROME1 the shape states the same inversion, not a second one (PS3.3 C.8.11.3).
        is_inverse = colour == "MONOCHROME1" or text_of(image, "PresentationLUTShape") == "INVERSE"

    def brightness(cells: NDArray[Any]) -> Values:
        result = np.clip(step(depth.stored(cells)), 0, 1)
        return np.nan_to_num(1 - result if is_inverse else result)

    return brightness


def primaries_of(picture: Picture) -> list[Step]:
    """Return functions like that of `brightness_of` for red, green and blue, or none for a grey picture."""
    image, depth = picture.attributes, _Depth(picture)
    colour = text_of(image, "PhotometricInterpretation")
    if picture.cells.ndim == 3:
        steps = _primaries(colour, picture.cells.shape[2], depth.white)
    else:
        steps = _palette(image, depth.signed) if colour == "PALETTE COLOR" else []

    def of_cells(step: Step) -> Step:
        return lambda cells: np.nan_to_num(np.clip(step(depth.stored(cells)), 0, 1))

    return list(map(of_cells, steps))


class _Depth:
    """Which bits of a cell hold its value (PS3.5 8.1.1)."""

    def __init__(self, picture: Picture) -> None:
        image, width = picture.attributes, 8 * picture.cells.itemsize
        bits, high = integer_of(image, "BitsStored") or 0, integer_of(image, "HighBit") or 0
        self.is_float = picture.cells.dtype.kind == "f"
        self.signed = self.is_float or integer_of(image, "PixelRepresentation") == 1
        self.bits = bits if 0 < bits <= width else width
        self.white = 1.0 if self.is_float else 2.0**self.bits - 1
        self._shift = high + 1 - self.bits if self.bits <= high < width else 0

    def stored(self, cells: NDArray[Any]) -> Values:
        return cells.astype(np.float64) if self.is_float else self.masked(cells.astype(np.int64) >> self._shift)

    def masked(self, numbers: NDArray[np.int64]) -> Values:
        spare = 64 - self.bits
        return ((numbers << spare).view(np.int64 if self.signed else np.uint64) >> spare).astype(np.float64)


def _luminance(colour: str, samples: int, white: float) -> Step:
    if colour.startswith("YBR_PARTIAL"):
        return lambda values: (values[..., 0] * 255 / white - 16) / 219
    if colour.startswith("YBR_FULL"):
        return lambda values: values[..., 0] / white
    return _weighted(_primaries(colour, samples, white))


def _weighted(primaries: list[Step]) -> Step:
    weighted = list(zip(_LUMA.values(), primaries, strict=True))
    return lambda values: np.sum([weight * primary(values) for weight, primary in weighted], axis=0)


def _primaries(colour: str, samples: int, white: float) -> list[Step]:
    if samples != 3 or colour == "HSV":
        raise ConversionError("the colour model is unknown")
    matrix, zero = to_rgb(colour, white)

    def primary(weights: Values) -> Step:
        return lambda values: (values - zero) @ weights / white

    return list(map(primary, matrix))


def _palette(image: Attributes, signed: bool) -> list[Step]:
    tables = [table for primary in _LUMA if (table := table_of(image, f"{primary}PaletteColorLookupTable", signed))]
    if len(tables) < len(_LUMA):
        return []
    white = max(table.white for table in tables)  # One primary may be too dim to show the depth.
    return [replace(table, white=white).fractions for table in tables]


def _grey(picture: Picture, depth: _Depth, for_display: bool) -> Step:
    image = picture.attributes
    table = _first_table(image, "ModalityLUTSequence", depth.signed)
    slope, intercept = _first(image, "RescaleSlope") or 1.0, _first(image, "RescaleIntercept") or 0.0
    modality: Step = table.look_up if table else lambda values: values * slope + intercept
    voi_table = _first_table(image, "VOILUTSequence", not table and (depth.signed or min(slope, intercept) < 0))
    voi = _window(image) or (voi_table.fractions if voi_table else None)
    if not voi and not (for_display and depth.bits <= 8):
        voi = _automatic(modality(_survey(picture, depth)), _CLIPPED_PERCENT if depth.bits > 8 else 0)
    if not voi:
        return lambda values: values / depth.white
    return lambda values: voi(modality(values))


def _first(image: Attributes, key: str) -> float | None:
    return next(iter(numbers_of(image, key)), None)


def _first_table(image: Attributes, key: str, signed: bool) -> Table | None:
    return next((table_of(item, "LUT", signed) for item in items_of(image, key)), None)


def _window(image: Attributes) -> Step | None:
    """Return the image's VOI window as a function, if it has a valid one (PS3.3 C.11.2.1.2 and C.11.2.1.3)."""
    centre, width = _first(image, "WindowCenter"), _first(image, "WindowWidth")
    function = text_of(image, "VOILUTFunction")
    if centre is None or width is None or width <= 0:
        return None
    if function == "SIGMOID":
        return lambda values: (1 + np.tanh(2 * (values - centre) / width)) / 2
    if function == "LINEAR_EXACT" or width < 1:
        return _ramp(centre - width / 2, width)
    return _ramp(centre - width / 2, width - 1)


def _ramp(low: float, span: float) -> Step:
    return lambda values: (values - low) / span if span else (values > low).astype(np.float64)


def _survey(picture: Picture, depth: _Depth) -> Values:
    """Sample stored values from all over the picture, leaving out its padding (PS3.3 C.7.5.1.1.2)."""
    down, across = (math.ceil(side / _SURVEY_SIDE) for side in picture.cells.shape)
    values = depth.stored(picture.cells[::down, ::across]).ravel()
    value, limit = (integer_of(picture.attributes, key) for key in ("PixelPaddingValue", "PixelPaddingRangeLimit"))
    if value is None or depth.is_float:
        return values
    # Masking gives them their sign, which implicit VR does not.
    low, high = sorted(depth.masked(np.array([value, value if limit is None else limit]).astype(np.int64)))
    rest: Values = values[(values < low) | (values > high)]
    return rest if rest.size and rest.min() < rest.max() else values


def _automatic(values: Values, clipped_percent: float) -> Step | None:
    """Return a window that spans the values, less the outliers at each end, or None if they have no contrast."""
    values = values[np.isfinite(values)]
    for percent in (clipped_percent, 0) if values.size else ():
        low, high = np.percentile(values, [percent, 100 - percent], method="nearest")
        if low < high:
            return _ramp(low, high - low)
    return None
