"""The requests that the codec processes take. `offset` and `length` locate the data set in its file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Task:
    """A request to decompress a data set into `target_syntax`, and the base of the request to compress one."""

    offset: int
    length: int
    syntax: str
    target_syntax: str


@dataclass(frozen=True)
class BulkDataTask(Task):
    """A request to decompress for a reader who has the stored attributes, so that the pixels must agree with those."""


@dataclass(frozen=True)
class EncodingTask(Task):
    level: int = 0  # For lossy JPEG the quality, for lossy JPEG 2000 the ratio.
    uid: str = ""  # Of a lossy result that is a new instance, as is the next.
    series_uid: str = ""
    is_kept: bool = False  # It is for the archive, which must not break a signature.


@dataclass(frozen=True)
class IconTask:
    offset: int
    length: int
    syntax: str
    own_icon: bool  # Draw from the object's icon, not from its image.


@dataclass(frozen=True)
class View:
    """How a frame is to be shown."""

    is_png: bool = False  # Otherwise JPEG.
    quality: int = 90
    width: int = 0  # It is scaled to fit; 0 sets no bound.
    height: int = 0
    region: tuple[float, float, float, float] | None = None  # Left, top, right and bottom, as fractions of the image.
    is_mirrored: bool = False
    is_upside_down: bool = False
    window: tuple[float, float, str] | None = None  # Centre, width and VOI LUT Function.


@dataclass(frozen=True)
class FrameTask:
    offset: int
    length: int
    syntax: str
    index: int
    view: View | None  # Without one, the frame's samples in little endian, as the stored attributes say.
