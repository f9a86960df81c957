"""Convert samples between RGB and the two ranges of YBR (PS3.3 C.7.6.3.1.2)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_FROM_YBR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])
_BAND_PIXELS = 32 * 1024  # Only so many are held as floats at a time.


def model_of(interpretation: str) -> str:
    """Return what the samples of a Photometric Interpretation are once they are decoded and filled in."""
    if interpretation in ("YBR_ICT", "YBR_RCT"):  # They name a transform that the decoder undoes.
        return "RGB"
    return interpretation.removesuffix("_422").removesuffix("_420")


def to_rgb(model: str, white: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the matrix and the zero with which RGB is `matrix @ (samples - zero)`."""
    if model.startswith("YBR_FULL"):
        return _FROM_YBR, np.array([0, 1, 1]) * (white + 1) / 2
    if model.startswith("YBR_PARTIAL"):
        return _FROM_YBR * 255 / [219, 224, 224], np.array([16, 128, 128]) * white / 255
    return np.eye(3), np.zeros(3)


def converted(cells: NDArray[Any], model: str, target: str, bits: int) -> NDArray[Any]:
    """Return a frame of samples with `bits` bits in another colour model."""
    if model == target:
        return cells
    white = 2.0**bits - 1
    (forth, zero), (back, target_zero) = to_rgb(model, white), to_rgb(target, white)
    matrix = np.linalg.inv(back) @ forth
    real: type[np.floating[Any]] = np.float32 if bits <= 16 else np.float64
    weights, offset = matrix.T.astype(real), (target_zero - matrix @ zero).astype(real)
    result = np.empty(cells.shape, cells.dtype)
    pixels, results = cells.reshape(-1, 3), result.reshape(-1, 3)
    for at in range(0, len(pixels), _BAND_PIXELS):
        band = pixels[at : at + _BAND_PIXELS].astype(real) @ weights
        band += offset
        results[at : at + _BAND_PIXELS] = np.rint(band, out=band).clip(0, white, out=band)
    return result
