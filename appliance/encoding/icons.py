"""Provide an instance's item for Icon Image Sequence (PS3.3 F.7): the one that it came with, or one that we render."""

from collections.abc import Callable

from appliance.encoding.dataset.attributes import Attributes, items_of, tags_of, text_of, without_bulk
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import FileSource, InflatingSource
from appliance.encoding.dataset.syntaxes import BIG_ENDIAN, DEFLATED, VIDEO
from appliance.encoding.decoders import Decoders, Thumbnail
from appliance.encoding.images.tasks import IconTask

_ICON = "IconImageSequence"


class _TickingSource(FileSource):
    """A file source that calls `tick` at each read, since the scan of a large deflated object takes long."""

    def __init__(self, fd: int, offset: int, length: int, tick: Callable[[], None]) -> None:
        super().__init__(fd, offset, length)
        self._tick = tick

    def _fill(self, count: int) -> None:
        self._tick()
        super()._fill(count)


def icon_of(
    decoders: Decoders, fd: int, offset: int, length: int, syntax: str, tick: Callable[[], None]
) -> Attributes | None:
    """Return the object's icon as a sequence item, or None if it has nothing that we can show.

    Raises OSError if another try may do better. Writes no file.
    """
    source = _TickingSource(fd, offset, length, tick)
    found = scan(InflatingSource(source) if syntax == DEFLATED else source, syntax, tags_of(_ICON))
    for icon in items_of(found.attributes, _ICON) if syntax != BIG_ENDIAN else ():
        # Grey and uncompressed, and so the same in any syntax.
        if text_of(icon, "PhotometricInterpretation").startswith("MONOCHROME") and "PixelData" in icon:
            return without_bulk(icon) | {"PixelData": icon["PixelData"]}
    thumbnail = None
    if _ICON in found.attributes:
        thumbnail = decoders.render(IconTask(offset, length, syntax, own_icon=True), fd, tick)
    if not thumbnail and (found.pixel_bytes or found.fragments) and syntax not in VIDEO:
        thumbnail = decoders.render(IconTask(offset, length, syntax, own_icon=False), fd, tick)
    return _item(thumbnail) if thumbnail else None


def _item(thumbnail: Thumbnail) -> Attributes:
    return {
        "SamplesPerPixel": "1",
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": str(thumbnail.rows),
        "Columns": str(thumbnail.columns),
        "BitsAllocated": "8",
        "BitsStored": "8",
        "HighBit": "7",
        "PixelRepresentation": "0",
        "PixelData": thumbnail.pixels.decode("latin-1"),
    }
