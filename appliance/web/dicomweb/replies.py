"""Build streaming DICOMweb responses, whose bodies are produced while they are sent."""

import json
import logging
import secrets
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from flask import Response, request
from werkzeug.datastructures import Range
from werkzeug.exceptions import RequestedRangeNotSatisfiable

from appliance.encoding import xml_model
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.encoding.json_model import Model
from appliance.errors import ApplianceError
from appliance.web.dicomweb import faults, negotiation
from appliance.web.dicomweb.negotiation import multipart_of

log = logging.getLogger(__name__)

JSON, XML = "application/dicom+json", "application/dicom+xml"

Chunks = Generator[bytes, None, None]


class BrokenOffError(ApplianceError):
    """A response failed after its status was sent, so the server can only drop the connection."""


@dataclass(frozen=True)
class Part:
    media: str
    chunks: Iterable[bytes]
    headers: dict[str, str] = field(default_factory=dict)


def asked_range() -> Range | None:
    """Return the request's range of bytes. Several ranges are answered with the whole value (RFC 9110 14.2)."""
    span = request.range
    return span if span and span.units == "bytes" and len(span.ranges) == 1 else None


def ranged(media: str, length: int, read: Callable[[int, int], Iterable[bytes]], span: Range | None) -> Part:
    """Return a value of `length` bytes as a part, or a range of it. `read` is given the start and the end."""
    if not span:
        return Part(media, read(0, length), {"Content-Length": str(length)})
    start, stop = span.ranges[0]
    start, end = (max(length + start, 0), length) if start < 0 else (start, min(stop or length, length))
    if start >= end:
        raise RequestedRangeNotSatisfiable(length, description=f"the value has {length} bytes")
    headers = {"Content-Length": str(end - start), "Content-Range": f"bytes {start}-{end - 1}/{length}"}
    return Part(media, read(start, end), headers)


def streamed(chunks: Chunks, content_type: str) -> Response:
    """Return a response that streams these chunks.

    A failure before the first bytes gets its own HTTP status. A later one leaves the response unfinished.
    """
    blocks = _blocks(chunks)
    response = Response(chain([next(blocks)], _to_the_end(blocks)), content_type=content_type)
    response.call_on_close(chunks.close)
    return response


def multipart(parts: Generator[Part, None, None]) -> Response:
    """Stream the parts as a multipart/related response (RFC 2387). There must be at least one."""
    first, boundary = next(parts), secrets.token_hex(16)

    def chunks() -> Chunks:
        try:
            for part in chain([first], parts):
                lines = (f"{name}: {value}\r\n" for name, value in {"Content-Type": part.media, **part.headers}.items())
                yield f"--{boundary}\r\n{''.join(lines)}\r\n".encode()
                yield from part.chunks
                yield b"\r\n"
            yield f"--{boundary}--\r\n".encode()
        finally:
            parts.close()

    return streamed(chunks(), f"{multipart_of(first.media.partition(';')[0])}; boundary={boundary}")


def single(parts: Generator[Part, None, None]) -> Response:
    """Stream the first part alone, as the whole body of a response."""
    first = next(parts)

    def chunks() -> Chunks:
        try:
            yield from first.chunks
        finally:
            parts.close()

    response = streamed(chunks(), first.media)
    response.headers.update(first.headers)
    return response


def model_media() -> str:
    """The media type in which the client gets attributes."""
    for media_range in negotiation.wishes():
        for media in (JSON, "application/json", XML, "application/xml"):
            if media_range.admits(media):
                return media
    raise negotiation.refusal([JSON, multipart_of(XML)])


def encode_model(model: Model, media: str) -> bytes:
    if media.endswith("xml"):
        return xml_model.encode(model)
    return json.dumps(model, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode(errors="replace")


def models(encoded: Iterable[bytes], media: str) -> Response:
    """Stream data sets from `encode_model` as a JSON array or as multipart XML. There must be at least one."""
    if media.endswith("xml"):
        return multipart(Part(XML, [one]) for one in encoded)

    def chunks() -> Chunks:
        yield b"["
        for number, one in enumerate(encoded):
            yield b"," + one if number else one
        yield b"]"

    return streamed(chunks(), media)


def warn(response: Response, text: str) -> None:
    """Add a Warning header to the response (PS3.18 8.3.4.4.1)."""
    response.headers.add("Warning", f"299 {request.host}: {text}")


def _blocks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Join small chunks into larger blocks, since each write to the server costs a change of threads."""
    waiting, size = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        if (size := size + len(chunk)) >= CHUNK_BYTES:
            yield b"".join(waiting)
            waiting, size = [], 0
    yield b"".join(waiting)


def _to_the_end(blocks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from blocks
    except faults.KNOWN as error:
        log.error("a DICOMweb answer was broken off: %s", faults.cause_of(error))
        raise BrokenOffError(faults.cause_of(error)) from None
