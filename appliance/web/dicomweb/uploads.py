"""Split a multipart request into its parts, each as a stream.

Werkzeug's parser is for forms, and refuses these parts.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError

MAX_PARTS = 20_000
MAX_HEADERS = 16  # Of one part.
MAX_HEADER_BYTES = 4096
_MAX_BLOCK_BYTES = MAX_HEADERS * (MAX_HEADER_BYTES + 2) + 2
_FOLD = re.compile(rb"\r\n[ \t]+")


class BadBodyError(Exception):
    """Nothing after this point of the request can be read."""


class BadPartError(Exception):
    """A part of a multipart request is not a whole DICOM file."""


@dataclass(frozen=True)
class Upload:
    media: str  # Its Content-Type, or empty.
    chunks: Iterator[bytes]  # It ends without an error only if the part is whole. Valid until the next part.


def split(body: Iterable[bytes], boundary: str) -> Iterator[Upload]:
    """Yield the parts of a multipart body. Raises BadBodyError, and so may each part's chunks."""
    events = _Parser(boundary).events(body)
    for count, headers in enumerate((one for one in events if isinstance(one, dict)), 1):
        if count > MAX_PARTS:
            raise BadBodyError(f"a request may have {MAX_PARTS} parts; the rest was not read")
        yield Upload(headers.get("content-type", ""), _content(events, headers.get("content-length", "")))


_Event = dict[str, str] | bytes | None  # A part's headers, some of its content, or its end.


def _content(events: Iterator[_Event], stated: str) -> Iterator[bytes]:
    length = 0
    while isinstance(chunk := next(events), bytes):
        length += len(chunk)
        yield chunk
    if stated and stated.lstrip("0") != str(length).lstrip("0"):
        raise BadPartError(f"the part has {length} bytes, which is not its Content-Length")


class _Parser:
    """An adapter that turns python_multipart's callbacks into an iterator of events, since ingest pulls its data."""

    def __init__(self, boundary: str) -> None:
        self._boundary = boundary
        self._ready: deque[_Event] = deque()
        self._headers: dict[str, str] = {}
        self._name, self._value = bytearray(), bytearray()
        self._block: bytearray | None = None  # A part's header lines so far, while the parser waits for them.
        self._has_ended = False

    def events(self, body: Iterable[bytes]) -> Iterator[_Event]:
        try:
            parser = MultipartParser(
                self._boundary,
                {
                    "on_part_begin": self._begin_part,
                    "on_header_field": lambda data, start, end: self._name.extend(data[start:end]),
                    "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                    "on_header_end": self._end_header,
                    "on_headers_finished": self._end_headers,
                    "on_part_data": lambda data, start, end: self._ready.append(data[start:end]),
                    "on_part_end": lambda: self._ready.append(None),
                    "on_end": self._end,
                },
                max_header_count=MAX_HEADERS,
                max_header_size=MAX_HEADER_BYTES,
            )
            for chunk in body:
                self._write(parser, chunk)
                yield from self._taken()
        except FormParserError:  # Its text can quote the body.
            yield from self._taken()
            raise BadBodyError("a boundary or a part's headers are malformed or too long") from None
        if not self._has_ended:
            raise BadBodyError("the body ends before its closing boundary")

    def _write(self, parser: MultipartParser, chunk: bytes) -> None:
        """Pass a chunk on, with the parts' headers unfolded (RFC 5322 2.2.3), since the parser refuses folded ones.

        The parser says where a part begins, so it is stopped after each line that may be a delimiter: one that holds
        the boundary, and the chunk's first, which may have begun in the chunk before.
        """
        at, boundary = 0, self._boundary.encode("latin-1")
        while at < len(chunk):
            if self._block is None:
                line = chunk.find(boundary, at) if at else 0
                end = (line >= 0 and chunk.find(b"\n", line) + 1) or len(chunk)
                parser.write(chunk[at:end])
            else:
                end = chunk.find(b"\n", at) + 1 or len(chunk)
                self._block += chunk[at:end]
                if len(self._block) > _MAX_BLOCK_BYTES:
                    raise FormParserError
                if self._block == b"\r\n" or self._block.endswith(b"\r\n\r\n"):
                    block, self._block = self._block, None
                    parser.write(_FOLD.sub(b" ", block))
            at = end

    def _begin_part(self) -> None:
        self._block = bytearray()

    def _taken(self) -> Iterator[_Event]:
        while self._ready:
            yield self._ready.popleft()

    def _end_header(self) -> None:
        self._headers[self._name.decode("latin-1").lower()] = self._value.decode("latin-1").strip()
        self._name.clear()
        self._value.clear()

    def _end_headers(self) -> None:
        self._ready.append(self._headers)
        self._headers = {}

    def _end(self) -> None:
        self._has_ended = True
