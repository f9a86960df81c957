"""Verify the next file's checksum while this one is sent, so that neither disk nor checksum holds up the network."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from threading import Event

from appliance.archive.files import Files, StoredFile
from appliance.errors import CancelledError

_TICK_S = 0.1


@dataclass
class _Check:
    file: StoredFile
    abandoned: Event = field(default_factory=Event)

    def run(self, files: Files) -> int:
        with files.open_checked(self.file, self._tick) as fd:
            return os.dup(fd)

    def _tick(self) -> None:
        if self.abandoned.is_set():
            raise CancelledError


class ReadAhead:
    """A read-ahead checksum: verifies the file that is expected next in a background thread.

    One thread uses it. It only ever saves time: a file that fails here is opened again, and judged then.
    """

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "read-ahead")
        self._next: tuple[_Check, Future[int]] | None = None

    def expect(self, files: Files, file: StoredFile) -> None:
        self._abandon()
        self._next = (check := _Check(file)), self._pool.submit(check.run, files)

    def open_checked(self, files: Files, file: StoredFile, tick: Callable[[], None]) -> AbstractContextManager[int]:
        """Open a file as `Files.open_checked` does, using the read-ahead's result if it is for this file."""
        if self._next and self._next[0].file == file:
            future = self._next[1]
            while not wait([future], _TICK_S).done:
                tick()
            self._next = None
            if not future.exception():
                return _closing(future.result())
        return files.open_checked(file, tick)

    def close(self) -> None:
        self._abandon()
        self._pool.shutdown(wait=False)

    def _abandon(self) -> None:
        if self._next:
            (check, future), self._next = self._next, None
            check.abandoned.set()
            future.add_done_callback(_discard)


def _discard(done: Future[int]) -> None:
    if not done.exception():
        os.close(done.result())


@contextmanager
def _closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)
