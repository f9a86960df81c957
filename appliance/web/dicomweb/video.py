"""A video's stream as it is stored, with ranges, so that a browser can play it and seek (PS3.18 8.7.4)."""

from collections.abc import Generator, Sequence

from flask import Response
from werkzeug.datastructures import Range

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.pixels import StoredFrames
from appliance.web.dicomweb import negotiation, replies
from appliance.web.dicomweb.negotiation import MediaRange
from appliance.web.dicomweb.reading import Client
from appliance.web.dicomweb.replies import Part
from appliance.web.dicomweb.resources import Instance


def media_types(instance: Instance) -> tuple[str, ...]:
    """Return the media types under which the instance's stream is given, best first, or none if it is no video."""
    if (syntax := instance.file.syntax) not in syntaxes.VIDEO:
        return ()
    if syntax in syntaxes.MPEG2:
        return ("video/mpeg", "video/mpeg2")
    return ("video/mp4", "video/H265") if syntax in syntaxes.HEVC else ("video/mp4",)


def retrieve(client: Client, instance: Instance, wishes: Sequence[MediaRange]) -> Response:
    offers = media_types(instance)
    fitting = ((wish, media) for wish in wishes for media in offers if wish.admits(media.lower()))
    if not (chosen := next(fitting, None)):
        raise negotiation.refusal(offers)
    wish, media = chosen
    client.saw(client.within_reach([instance]))
    if not wish.allows_single:
        return replies.multipart(_part(client, instance, media, None))
    response = replies.single(_part(client, instance, media, span := replies.asked_range()))
    response.status_code = 206 if span else 200
    response.headers["Accept-Ranges"] = "bytes"
    response.headers["Content-Security-Policy"] = "default-src 'none'; media-src 'self'"  # For a browser's own player.
    return response


def _part(client: Client, instance: Instance, media: str, span: Range | None) -> Generator[Part, None, None]:
    with client.opened(instance.file) as (fd, file):
        frames = StoredFrames(fd, file.offset, file.length, file.syntax)
        if not frames.is_compressed:
            raise ConversionError("the video's Pixel Data is not in fragments")
        yield replies.ranged(media, frames.stream_length(), frames.stream, span)
