"""Use one volume: find out whether it is there, and read and write it with checks and timeouts."""

import hashlib
import itertools
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.partitions.online import MB, Space
from appliance.archive.volumes import layout
from appliance.archive.volumes.layout import Label
from appliance.archive.volumes.store import (
    ArchivedError,
    FullError,
    MissingError,
    RetainedError,
    Store,
    Tick,
    VolumeError,
)
from appliance.archive.volumes.timeouts import begin, call_with_stall_timeout
from appliance.archive.volumes.write_lock import WriteLock
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.source import MalformedError
from appliance.errors import ApplianceError
from appliance.settings.data_directory.label import LABEL_NAME
from appliance.settings.volumes import VolumeEntry

log = logging.getLogger(__name__)

T = TypeVar("T")

PROBE_WAIT_S = 5
_BUCKET_SEEN_S = 10  # Each look is a request that a cloud charges for.
_FIRST_REST_S, _LONGEST_REST_S = 5, 3600
_LISTED_AT_ONCE = 1000
_MEMORY = 0.95  # Of the measured rates, for each file that is read.


@dataclass(frozen=True)
class Rates:
    """A volume's measured read speed: the wait for a file's first bytes, and the transfer rate."""

    wait_s: float
    bytes_per_s: float


@dataclass(frozen=True)
class _Presence:
    absence: str | None
    space: Space | None = None


def read_label(store: Store) -> Label | None:
    try:
        return Label.decode(b"".join(store.read(LABEL_NAME, layout.MAX_LABEL_BYTES)))
    except MissingError:
        return None
    except (DamagedFileError, ArchivedError) as error:
        raise VolumeError(f"its label: {error}") from None


def checked_header(path: str, start: bytes) -> tuple[FileMeta, int]:
    """Parse the header in a file's first bytes, check it against the path, and return it with the data set's offset."""
    try:
        meta, offset = part10.parse_meta(start)
    except MalformedError as error:
        raise DamagedFileError(str(error)) from None
    if path not in layout.paths_for(path.partition("/")[0], start[:offset], meta.received):
        raise DamagedFileError("the file's header does not match its name")
    return meta, offset


class Volume:
    def __init__(
        self, entry: VolumeEntry, store: Store, stall_s: Callable[[], float], write_lock: WriteLock | None = None
    ) -> None:
        self.entry, self.store = entry, store
        self.id, self.name = entry.id, entry.name
        self.trouble: VolumeError | None = None  # What the last write met.
        self._stall_s, self._write_lock = stall_s, write_lock
        self._lock = threading.Lock()
        self._probe: futures.Future[_Presence] | None = None
        self._probed_at = self._rests_until = -math.inf
        self._is_in_doubt = False
        self._rest_s = _FIRST_REST_S
        self._reads = self._waited_s = self._bytes = self._read_s = 0.0

    def absence(self) -> str | None:
        """Return why the volume is not available, or None if it is."""
        return self._presence().absence

    def space(self) -> Space | None:
        return self._presence().space

    def is_writable(self) -> bool:
        return not self.entry.retired and self.is_ready()

    def is_ready(self) -> bool:
        """Tell whether the volume is there and not backing off after a failure. The back-off is longer each time."""
        return not self.absence() and time.monotonic() >= self._rests_until

    def rest(self, trouble: VolumeError) -> None:
        if str(trouble) != str(self.trouble):
            log.warning("%s", trouble)
        self.trouble, self._rests_until = trouble, time.monotonic() + self._rest_s
        self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S)

    def recover(self) -> None:
        self.trouble, self._rests_until, self._rest_s = None, -math.inf, _FIRST_REST_S

    def rates(self) -> Rates | None:
        return Rates(self._waited_s / self._reads, self._bytes / max(self._read_s, 1e-6)) if self._reads else None

    def call(self, work: Callable[[Tick], T], tick: Tick) -> T:
        """Run an operation on the volume with the stall timeout.

        It raises DamagedFileError only while the volume is there.
        """
        try:
            return call_with_stall_timeout(work, tick, self._stall_s())
        except VolumeError as error:
            self._is_in_doubt |= not isinstance(error, ArchivedError | RetainedError)  # Those are about one file.
            error.args = (f"volume {self.name}: {error}",)
            raise error from None
        except (MissingError, DamagedFileError) as error:
            if absence := self._presence(afresh=True).absence:
                raise VolumeError(f"volume {self.name}: {absence}") from None
            raise DamagedFileError("the file is missing" if isinstance(error, MissingError) else str(error)) from None

    def check(
        self, path: str, file: StoredFile, tick: Tick, *, into: int | None = None, pace: Tick | None = None
    ) -> int:
        """Verify a copy by reading it to its end, and return the offset of its data set.

        The bytes are also written to the empty file `into`, if it is given. If this fails, that file must not be used
        again: a read that hung may still write to it.
        """
        tick()
        own = None if into is None else os.fdopen(os.dup(into), "wb")

        def work(pulse: Tick) -> int:
            with ExitStack() as stack:
                if own:
                    stack.enter_context(own)
                check = _Check(path, file)
                for chunk in self._timed(stack.enter_context(closing(self.store.read(path))), pace):
                    pulse()
                    check.take(chunk)
                    if own:
                        own.write(chunk)
                return check.conclude()

        return self.call(work, tick)

    def head(self, path: str, size: int, tick: Tick) -> bytes | None:
        """Return up to `size` bytes from the start of a file, or None if there is no such file."""

        def work(_: Tick) -> bytes | None:
            with suppress(MissingError):
                return b"".join(self.store.read(path, size))
            return None

        return self.call(work, tick)

    def write(self, path: str, fd: int, tick: Tick, *, reserve_mb: int = 0) -> None:
        size, space = os.fstat(fd).st_size, self.space()
        if space and reserve_mb and space.free_mb * MB - size < reserve_mb * MB:
            raise FullError(f"volume {self.name}: it is full")
        own = open(f"/proc/self/fd/{fd}", "rb")  # noqa: SIM115, PTH123 (the thread closes it)

        def work(pulse: Tick) -> None:
            with own:
                self.store.write(path, own, pulse)

        with self._write_lock.shared() if self._write_lock else nullcontext():
            self.call(work, tick)

    def remove(self, path: str, tick: Tick) -> None:
        self.call(lambda _: self.store.remove(path), tick)

    def unarchive(self, path: str, days: int, tick: Tick) -> bool:
        return self.call(lambda _: self.store.unarchive(path, days), tick)

    def clear_drafts(self, tick: Tick) -> None:
        self.call(lambda _: self.store.clear_drafts(), tick)

    def paths(self, folder: str, tick: Tick) -> Iterator[str]:
        listing = self.store.paths(folder)
        while some := self.call(lambda _: list(itertools.islice(listing, _LISTED_AT_ONCE)), tick):
            yield from some
        if absence := self._presence(afresh=True).absence:  # Or a volume that has gone would pass for an empty one.
            raise VolumeError(f"volume {self.name}: {absence}")

    def _timed(self, chunks: Iterator[bytes], pace: Tick | None) -> Iterator[bytes]:
        began, first, size = time.monotonic(), 0.0, 0
        for chunk in chunks:
            first, size = first or time.monotonic(), size + len(chunk)
            yield chunk
            if pace:
                pace()
        if size and not pace:
            self._reads, self._waited_s = _MEMORY * self._reads + 1, _MEMORY * self._waited_s + first - began
            self._bytes, self._read_s = _MEMORY * self._bytes + size, _MEMORY * self._read_s + time.monotonic() - first

    def _presence(self, *, afresh: bool = False) -> _Presence:
        """Probe the volume's label and free space.

        Only one probe runs at a time, so a volume that hangs costs one thread and one wait.
        """
        with self._lock:
            is_recent = self.entry.is_bucket and time.monotonic() - self._probed_at < _BUCKET_SEEN_S
            if not self._probe or (self._probe.done() and (afresh or self._is_in_doubt or not is_recent)):
                self._probe, self._probed_at, self._is_in_doubt = begin(self._see), time.monotonic(), False
            probe, deadline = self._probe, self._probed_at + PROBE_WAIT_S
        try:
            return probe.result(max(deadline - time.monotonic(), 0))
        except TimeoutError:
            return _Presence("it does not answer")

    def _see(self) -> _Presence:
        try:
            label = read_label(self.store)
            if label and label.id == self.id:
                return _Presence(None, self.store.space())
            return _Presence(f"volume {label.name} is in its place" if label else f"it is not at {self.entry.location}")
        except ApplianceError as error:
            return _Presence(str(error))


class _Check:
    """Verifies a copy chunk by chunk.

    It is good if it is whole by its own account, and holds the content that the index knows.
    """

    def __init__(self, path: str, file: StoredFile) -> None:
        self._path, self._file = path, file
        self._start, self._offset, self._length = b"", 0, 0
        self._digest = hashlib.sha256()

    def take(self, chunk: bytes) -> None:
        if not self._offset:
            self._start += chunk
            if len(self._start) >= part10.MAX_HEADER_BYTES:
                self._read_header()
            return
        self._digest.update(chunk)
        self._length += len(chunk)
        if self._length > self._file.length:
            raise DamagedFileError("the file is too long")

    def conclude(self) -> int:
        if not self._offset:
            self._read_header()
        if self._digest.hexdigest() != self._file.sha256:
            raise DamagedFileError("the file does not match its checksum")
        return self._offset

    def _read_header(self) -> None:
        meta, self._offset = checked_header(self._path, self._start)
        if not self._file.holds(meta):
            raise DamagedFileError("the file holds another instance")
        self.take(self._start[self._offset :])
