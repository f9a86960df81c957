"""WADO-RS: retrieve bulk data, the values that metadata only links to (PS3.18 10.4.1.1.5)."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack

from flask import Response, abort, request
from werkzeug.datastructures import Range
from werkzeug.exceptions import RequestedRangeNotSatisfiable

from appliance.encoding import json_model
from appliance.encoding.convert import targets_of
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.elements import PIXEL_DATA, Element, Walker
from appliance.encoding.dataset.source import FileSource, Source, open_source
from appliance.scu.delivery import Sender
from appliance.web.dicomweb import frames, replies, resources
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.replies import Chunks, Part
from appliance.web.dicomweb.resources import Instance


def retrieve(path: str, **uids: str) -> Response:
    client = Client()
    (instance,) = client.within_reach(resources.find(uids))
    is_image = path.upper() == f"{PIXEL_DATA:08X}"
    media_range, as_stored = frames.choose(instance.file.syntax if is_image else syntaxes.EXPLICIT, is_one=True)
    if as_stored and not media_range.allows_multipart and instance.number("NumberOfFrames") > 1:
        abort(406, "several compressed frames come only as multipart/related")
    client.saw([instance])
    span = request.range if not as_stored and request.range and len(request.range.ranges) == 1 else None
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
        if element.is_encapsulated:
            if syntaxes.EXPLICIT not in targets_of(file.syntax):
                abort(406, f"{syntaxes.name_of(file.syntax)} cannot be decompressed; ask for transfer-syntax=*")
            _, data = Sender(client.storage).prepare(stack, instance.file, lambda _: syntaxes.EXPLICIT, no_tick)
            element = located(source := FileSource(data.fd, data.offset, data.length), syntaxes.EXPLICIT, path)
        chunks = json_model.bulk_chunks(source, element)
        if not span:
            yield Part(frames.PLAIN, chunks)
        elif bounds := span.range_for_length(element.length):
            start, end = bounds
            yield Part(
                frames.PLAIN, between(chunks, *bounds), {"Content-Range": f"bytes {start}-{end - 1}/{element.length}"}
            )
        else:
            raise RequestedRangeNotSatisfiable(element.length, description=f"the value has {element.length} bytes")
