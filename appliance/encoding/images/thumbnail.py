"""Shrink a picture to the pixels of an icon. It loads the codecs, so only the decoding processes import it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.images.brightness import Step, Values, brightness_of, numbers_of
from appliance.encoding.images.picture import ASPECT_KEYS, Picture, read_picture

MAX_SIDE = 64
_MAX_PIXEL_ASPECT = 100
_BAND_PIXELS = 32 * 1024  # Only so many are held as floats at a time, which keeps them in the cache.


def thumbnail(fd: int, offset: int, length: int, syntax: str, own_icon: bool) -> NDArray[np.uint8]:
    picture = read_picture(fd, offset, length, syntax, own_icon)
    height, width = true_size(picture)
    scale = min(MAX_SIDE / max(height, width), 1)
    return scaled(picture.cells, brightness_of(picture, for_display=own_icon), height * scale, width * scale)


def scaled(cells: NDArray[Any], step: Step, height: float, width: float) -> NDArray[np.uint8]:
    """Map the cells to brightness with `step`, and resize the result to `height` by `width` pixels of 8 bits."""
    (rows, columns), down, across = cells.shape[:2], max(round(height), 1), max(round(width), 1)
    band = max(_BAND_PIXELS // columns, 1)
    turned = np.concatenate([_average(step(cells[top : top + band]), across) for top in range(0, rows, band)]).T
    band = max(_BAND_PIXELS // max(rows, down), 1)
    bands = (_average(turned[left : left + band], down) for left in range(0, across, band))
    return np.concatenate([np.rint(255 * one).astype(np.uint8) for one in bands]).T


def true_size(picture: Picture) -> tuple[float, float]:
    """Height and width, one of them enlarged if that is needed to make the pixels square."""
    pairs = (numbers_of(picture.attributes, key) for key in ASPECT_KEYS)
    aspects = (pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0)
    aspect = next((aspect for aspect in aspects if 1 / _MAX_PIXEL_ASPECT <= aspect <= _MAX_PIXEL_ASPECT), 1)
    return picture.cells.shape[0] * max(aspect, 1), picture.cells.shape[1] / min(aspect, 1)


def _average(values: Values, count: int) -> Values:
    """Resize each row to `count` values by averaging equal spans.

    A pixel on an edge counts on both sides, by its area.
    """
    if (length := values.shape[1]) == count:
        return values
    edges = np.linspace(0, length, count + 1)
    cut = np.minimum(edges.astype(np.intp), length - 1)
    up_to_edges = values.cumsum(axis=1)[:, cut] - values[:, cut] * (cut + 1 - edges)
    means: Values = np.diff(up_to_edges, axis=1) * (count / length)
    return means
