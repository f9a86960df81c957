"""Forward-only access to the bytes of a data set, in constant memory, wherever they lie."""

import os
import zlib
from collections.abc import Iterator

from appliance.encoding.dataset.syntaxes import DEFLATED

CHUNK_BYTES = 256 * 1024
MAX_INFLATED_BYTES = 8 * 1024**3
_READ_AHEAD_BYTES = 16 * 1024


class MalformedError(Exception):
    """The bytes are not a whole data set. The message holds tags and offsets, never values."""

    def __init__(self, message: str, tag: int | None = None) -> None:
        super().__init__(message)
        self.tag = tag  # Of the element at fault, where there is one.


class CutOffError(MalformedError):
    pass


class LimitError(MalformedError):
    """The input is larger, or nested deeper, than our limits allow."""


class Source:
    """A forward-only reader of bytes in memory. Subclasses fetch more as they are needed."""

    def __init__(self, data: bytes = b"") -> None:
        self.position = 0
        self._buffer = data
        self._buffer_position = 0

    def peek(self, count: int) -> bytes:
        """The next bytes, or fewer at the end."""
        start = self.position - self._buffer_position
        if start + count > len(self._buffer):
            self._fill(count)
            start = self.position - self._buffer_position
        return self._buffer[start : start + count]

    def read_at(self, position: int, count: int) -> bytes:
        """Read from anywhere, without moving. An `InflatingSource` cannot."""
        start = position - self._buffer_position
        if start < 0 or start + count > len(self._buffer):
            raise CutOffError("the data set is cut off")
        return self._buffer[start : start + count]

    def window(self) -> tuple[bytes, int]:
        """What is in memory already, and the position of its first byte."""
        return self._buffer, self._buffer_position

    def read(self, count: int) -> bytes:
        data = self.peek(count)
        if len(data) < count:
            raise CutOffError("the data set is cut off")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        """Move forward, and check that every byte before `position` exists."""
        if position < self.position:
            raise MalformedError(f"a sequence runs past its own length, at byte {position}")
        if position > self._buffer_position + len(self._buffer):
            self.position = position - 1
            self.read(1)
        self.position = position

    def chunks(self, count: int) -> Iterator[bytes]:
        while count:
            yield self.read(size := min(count, CHUNK_BYTES))
            count -= size

    def _fill(self, count: int) -> None:
        """Make the buffer hold `count` bytes from `position` on, if there are so many."""


class FileSource(Source):
    def __init__(self, fd: int, offset: int, length: int) -> None:
        super().__init__()
        self._fd, self._offset, self._length = fd, offset, length

    def read_at(self, position: int, count: int) -> bytes:
        return FileSource(self._fd, self._offset + position, min(count, self._length - position)).read(count)

    def _fill(self, count: int) -> None:
        size = min(max(count, _READ_AHEAD_BYTES), self._length - self.position)
        self._buffer = os.pread(self._fd, size, self._offset + self.position) if size > 0 else b""
        self._buffer_position = self.position


class InflatingSource(Source):
    def __init__(self, deflated: Source) -> None:
        super().__init__()
        self._deflated = deflated
        # PS3.5 A.5 asks for a raw stream, but some senders wrap it as zlib does.
        start = deflated.peek(2)
        wrapped = start[:1] == b"\x78" and int.from_bytes(start, "big") % 31 == 0
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)

    def _fill(self, count: int) -> None:
        if self.position + count > MAX_INFLATED_BYTES:
            raise LimitError(f"the data set inflates to more than {MAX_INFLATED_BYTES >> 30} GiB")
        while self._buffer_position + len(self._buffer) < self.position + count and not self._inflater.eof:
            passed = min(self.position - self._buffer_position, len(self._buffer))
            self._buffer = self._buffer[passed:] + self._inflate()
            self._buffer_position += passed

    def _inflate(self) -> bytes:
        deflated = self._inflater.unconsumed_tail or self._deflated.read(len(self._deflated.peek(_READ_AHEAD_BYTES)))
        try:
            inflated = self._inflater.decompress(deflated, CHUNK_BYTES)
        except zlib.error:
            raise MalformedError("the deflated stream is damaged") from None
        if not (deflated or inflated or self._inflater.eof):
            raise CutOffError("the deflated stream is cut off")
        return inflated


def open_source(fd: int, offset: int, length: int, syntax: str) -> Source:
    source = FileSource(fd, offset, length)
    return InflatingSource(source) if syntax == DEFLATED else source
