"""Render one frame as JPEG, PNG or raw samples. This loads the codecs, so only the decoding processes import it."""

import math
from dataclasses import replace

import imagecodecs
import numpy as np

from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.images.brightness import brightness_of, primaries_of
from appliance.encoding.images.native import arranged, packed
from appliance.encoding.images.picture import Picture, read_picture
from appliance.encoding.images.pixels import StoredFrames
from appliance.encoding.images.tasks import FrameTask, View
from appliance.encoding.images.thumbnail import scaled, true_size

MAX_SIDE = 16_384  # Of a result whose size the view leaves open.


def frame_bytes(fd: int, task: FrameTask) -> bytes:
    """Return the frame as its view asks, or without one as the stored attributes describe it, which its reader has."""
    place = (fd, task.offset, task.length, task.syntax)
    picture = read_picture(*place, own_icon=False, frame=task.index, keep_colour=not task.view)
    if task.view:
        return _rendered(picture, task.view)
    return b"".join(packed([arranged(picture.cells, StoredFrames(*place).native_image)]))


def _rendered(picture: Picture, view: View) -> bytes:
    if view.window:
        window: Attributes = dict(
            zip(("WindowCenter", "WindowWidth", "VOILUTFunction"), map(str, view.window), strict=True)
        )
        picture = replace(picture, attributes=picture.attributes | window)
    steps = primaries_of(picture) or [brightness_of(picture, for_display=True)]
    if view.region:
        left, top, right, bottom = view.region
        rows, columns = picture.cells.shape[:2]
        picture = replace(picture, cells=picture.cells[_span(top, bottom, rows), _span(left, right, columns)])
    height, width = true_size(picture)
    scale = min((bound / side for bound, side in ((view.height, height), (view.width, width)) if bound), default=1)
    scale = min(scale, MAX_SIDE / max(height, width))
    cells = picture.cells[:: -1 if view.is_upside_down else 1, :: -1 if view.is_mirrored else 1]
    planes = [scaled(cells, step, height * scale, width * scale) for step in steps]
    pixels = np.ascontiguousarray(np.dstack(planes) if len(planes) > 1 else planes[0])
    if view.is_png:
        return bytes(imagecodecs.png_encode(pixels, level=3))
    return bytes(imagecodecs.jpeg8_encode(pixels, level=view.quality))


def _span(start: float, end: float, count: int) -> slice:
    first = min(math.floor(start * count + 1e-6), count - 1)
    return slice(first, max(round(end * count), first + 1))
