"""WADO-RS: frames, as they are stored or decompressed (PS3.18 10.4.1.1.4 and table 8.7.3-5)."""

import os
import tempfile
from collections.abc import Generator

from flask import Response

from appliance.archive.files import StoredFile
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.source import FileSource
from appliance.encoding.images.pixels import StoredFrames
from appliance.encoding.images.tasks import FrameTask, View
from appliance.web.dicomweb import negotiation, replies, resources
from appliance.web.dicomweb.negotiation import MediaRange
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.replies import Chunks, Part
from appliance.web.dicomweb.resources import Instance

OCTETS = "application/octet-stream"
PLAIN = f"{OCTETS}; transfer-syntax={syntaxes.EXPLICIT}"

_MEDIA = {
    f"1.2.840.10008.1.2.4.{number}{fragmentable}": media
    for media, numbers in {
        "image/jpeg": range(50, 71),
        "image/jls": (80, 81),
        "image/jp2": (90, 91),
        "image/jpx": (92, 93),
        "video/mpeg2": (100, 101),
        "video/mp4": range(102, 109),
        "image/jxl": (110, 111, 112),
        "image/jphc": (201, 202, 203),
    }.items()
    for number in numbers
    for fragmentable in ("", ".1")
} | {"1.2.840.10008.1.2.5": "image/dicom-rle", syntaxes.DEFLATED_FRAMES: "application/deflate"}


def retrieve(frames: str, **uids: str) -> Response:
    client = Client()
    (instance,) = client.within_reach(resources.find(uids))
    media_range, as_stored = choose(instance.file.syntax, is_one="," not in frames)
    client.saw([instance])
    return (replies.multipart if media_range.allows_multipart else replies.single)(
        parts(client, instance, frames, as_stored)
    )


def choose(syntax: str, *, is_one: bool) -> tuple[MediaRange, bool]:
    """Choose the accepted media type to answer with, and say whether the frames then go compressed, as stored."""
    media = _MEDIA.get(syntax)
    for media_range in (one for one in negotiation.wishes() if one.allows_multipart or is_one):
        # Viewers ask for octets in any syntax when they mean whatever is stored.
        if (
            media
            and media_range.syntax in ("", "*", syntax)
            and (media_range.admits(media) or (media_range.syntax and media_range.admits(OCTETS)))
        ):
            return media_range, True
        if media_range.admits(OCTETS) and media_range.syntax in ("", "*", syntaxes.EXPLICIT, syntaxes.IMPLICIT):
            return media_range, False
    raise negotiation.refusal(negotiation.multipart_of(one) for one in (media, OCTETS) if one)


def parts(client: Client, instance: Instance, listed: str | None, as_stored: bool) -> Generator[Part, None, None]:
    """Yield a response part for each listed frame, or for every frame if there is no list."""
    with client.opened(instance.file) as (fd, file):
        frames = StoredFrames(fd, file.offset, file.length, file.syntax)
        for index in resources.frame_indices(listed, frames.count) if listed else range(frames.count):
            if as_stored and frames.is_compressed:
                yield Part(f"{_MEDIA[file.syntax]}; transfer-syntax={file.syntax}", frames.chunks(index))
            else:
                yield Part(PLAIN, frames.chunks(index) if frames.is_plain else decoded(client, fd, file, index, None))


def decoded(client: Client, fd: int, file: StoredFile, index: int, view: View | None) -> Chunks:
    with tempfile.TemporaryFile(dir=client.storage.partition.files.incoming) as target:
        task = FrameTask(file.offset, file.length, file.syntax, index, view)
        client.storage.decoders.write_frame(task, fd, target.fileno(), no_tick)
        size = os.fstat(target.fileno()).st_size
        yield from FileSource(target.fileno(), 0, size).chunks(size)
