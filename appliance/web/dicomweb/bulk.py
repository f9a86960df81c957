"""WADO-RS: retrieve bulk data, the values that metadata only links to (PS3.18 10.4.1.1.5)."""

import os
import tempfile
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack
from functools import partial

from flask import Response, abort
from werkzeug.datastructures import Range

from appliance.encoding import json_model
from appliance.encoding.convert import convert, targets_of
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.source import FileSource, Source, open_source
from appliance.encoding.images.pixels import has_fragments
from appliance.encoding.images.tasks import BulkDataTask
from appliance.web.dicomweb import frames, negotiation, replies, resources, video
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.replies import Chunks, Part
from appliance.web.dicomweb.resources import Instance


def retrieve(path: str, **uids: str) -> Response:
    client = Client()
    (instance,) = client.within_reach(resources.find(uids))
    is_image = path.upper() == f"{PIXEL_DATA:08X}"
    players = [one for one in negotiation.wishes() if one.allows_single and one.media.startswith("video/")]
    if is_image and players and video.media_types(instance):
        return video.retrieve(client, instance, players)
    media_range, as_stored = frames.choose(instance.file.syntax if is_image else syntaxes.EXPLICIT, is_one=True)
    if as_stored and not media_range.allows_multipart and instance.number("NumberOfFrames") > 1:
        abort(406, "several compressed frames come only as multipart/related")
    client.saw([instance])
    span = None if as_stored else replies.asked_range()
    parts = frames.parts(client, instance, None, True) if as_stored else _part(client, instance, path.split("/"), span)
    response = replies.multipart(parts) if media_range.allows_multipart else replies.single(parts)
    response.status_code = 206 if span else 200
    return response


def located(source: Source, syntax: str, path: Sequence[str]) -> Element:
    """Find the element at a bulk data path, and leave the source positioned at its value. Answers 404 if absent."""
    walker = Walker(source)
    if not (element := json_model.find_bulk(walker, walker.data_set(syntaxes.layout_of(syntax)), path)):
        abort(404, "the instance has no such value")
    return element


def between(chunks: Iterable[bytes], start: int, end: int) -> Chunks:
    for chunk in chunks:
        if start < len(chunk):
            yield chunk[max(start, 0) : end]
        start, end = start - len(chunk), end - len(chunk)
        if end <= 0:
            return


def _part(client: Client, instance: Instance, path: Sequence[str], span: Range | None) -> Generator[Part, None, None]:
    with ExitStack() as stack:
        fd, file = stack.enter_context(client.corrected(instance.file))
        element = located(source := open_source(fd, file.offset, file.length, file.syntax), file.syntax, path)
        is_image = element.tag == PIXEL_DATA
        is_compressed = has_fragments(Walker(source), element, file.syntax) if is_image else element.is_encapsulated
        if is_compressed and syntaxes.EXPLICIT not in targets_of(file.syntax):
            abort(406, f"{syntaxes.name_of(file.syntax)} cannot be decompressed; ask for transfer-syntax=*")
        # The byte order of pixels depends on more than their VR, so conversion settles that too.
        if is_compressed or (is_image and not element.layout.little_endian):
            copy = stack.enter_context(tempfile.TemporaryFile(dir=client.storage.partition.files.incoming))
            decoders, place = client.storage.decoders, (file.offset, file.length, file.syntax)
            if file.syntax in syntaxes.DECODABLE:
                decoders.decompress(BulkDataTask(*place, syntaxes.EXPLICIT), fd, copy.fileno(), no_tick)
            else:
                convert(decoders, fd, *place, copy, syntaxes.EXPLICIT, no_tick)
            source = FileSource(copy.fileno(), 0, os.fstat(copy.fileno()).st_size)
            element = located(source, syntaxes.EXPLICIT, path)
        read = partial(between, json_model.bulk_chunks(source, element))
        yield replies.ranged(frames.PLAIN, element.length, read, span)
