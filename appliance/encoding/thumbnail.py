"""Shrink a picture to the pixels of an icon. It loads the codecs, so only the decoding processes import it."""

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.brightness import Values, brightness_of, numbers_of
from appliance.encoding.picture import ASPECT_KEYS, Picture, read_picture

MAX_SIDE = 64
_MAX_PIXEL_ASPECT = 100
_BAND_PIXELS = 32 * 1024  # Only so many are held as floats at a time, which keeps them in the cache.


def thumbnail(fd: int, offset: int, length: int, syntax: str, own_icon: bool) -> NDArray[np.uint8]:
    picture = read_picture(fd, offset, length, syntax, own_icon)
    brightness, (height, width) = brightness_of(picture, for_display=own_icon), _size(picture)
    rows, columns = picture.cells.shape[:2]
    band = max(_BAND_PIXELS // columns, 1)
    narrow = [_average(brightness(picture.cells[top : top + band]), width) for top in range(0, rows, band)]
    return np.rint(255 * _average(np.concatenate(narrow).T, height).T).astype(np.uint8)


def _size(picture: Picture) -> tuple[int, int]:
    """With square pixels. A small picture is not enlarged, except to make them so."""
    pairs = (numbers_of(picture.attributes, key) for key in ASPECT_KEYS)
    aspects = (pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0)
    aspect = next((aspect for aspect in aspects if 1 / _MAX_PIXEL_ASPECT <= aspect <= _MAX_PIXEL_ASPECT), 1)
    height, width = picture.cells.shape[0] * max(aspect, 1), picture.cells.shape[1] / min(aspect, 1)
    scale = min(MAX_SIDE / max(height, width), 1)
    return max(round(height * scale), 1), max(round(width * scale), 1)


def _average(values: Values, count: int) -> Values:
    """Cut each row into `count` equal spans. A pixel on an edge counts on both sides, by its area."""
    length = values.shape[1]
    edges = np.linspace(0, length, count + 1)
    cut = np.minimum(edges.astype(np.intp), length - 1)
    up_to_edges = values.cumsum(axis=1)[:, cut] - values[:, cut] * (cut + 1 - edges)
    means: Values = np.diff(up_to_edges, axis=1) * (count / length)
    return means
