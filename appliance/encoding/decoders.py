"""Run the image codecs in a small pool of processes, so that a slow or crashing one holds up only its own object."""

import errno
import json
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from appliance.deferred import deferred_imports
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images.tasks import BulkDataTask, EncodingTask, FrameTask, IconTask, Task, View

with deferred_imports():
    from appliance.encoding.images import compress, decompress, rendering, thumbnail

IDLE_S = 30
STALL_S = 600  # Without a byte of output.
ICON_STALL_S = 120
_TICK_S = 0.25
_MAX_MESSAGE_BYTES = 16 * 1024


@dataclass(frozen=True)
class Thumbnail:
    rows: int
    columns: int
    pixels: bytes  # One each, 0 for black.


@dataclass(frozen=True)
class _Answer:
    fault: str = ""
    errno: int | None = None  # Set if the fault is ours, not the object's.
    rows: int = 0
    columns: int = 0
    pixels_hex: str = ""

    def raise_fault(self) -> None:
        if self.fault:
            raise OSError(self.errno, self.fault) if self.errno else ConversionError(self.fault)


class _Worker:
    def __init__(self) -> None:
        self.channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the service, which finishes the object in flight.
            )
        self.idle_since = 0.0

    def run(
        self, task: Task | IconTask | FrameTask, fds: list[int], stall_s: float, tick: Callable[[], None]
    ) -> _Answer:
        """Send the task to the process and wait for its answer, or stop it after `stall_s` without progress.

        Growth of any file counts as progress. A process that ends before it takes the task is an OSError.
        """
        socket.send_fds(self.channel, [json.dumps([type(task).__name__, asdict(task)]).encode()], fds)
        poller = select.poll()
        poller.register(self.channel, select.POLLIN)
        size, grew = 0, time.monotonic()
        while not poller.poll(_TICK_S * 1000):
            tick()
            if size != (size := sum(os.fstat(fd).st_size for fd in fds)):
                grew = time.monotonic()
            elif time.monotonic() - grew > stall_s:
                self.stop()
                return _Answer("the decoder hangs")
        if answer := self.channel.recv(_MAX_MESSAGE_BYTES):
            return _Answer(**json.loads(answer))
        self.stop()
        killed = -self.process.returncode in (signal.SIGKILL, signal.SIGTERM)  # For want of memory, or at shutdown.
        return _Answer("the decoder crashed", errno.EINTR if killed else None)

    def stop(self) -> None:
        self.channel.close()
        self.process.kill()
        self.process.wait()


class Decoders:
    """The pool of processes that decompress, compress and render images. They start on demand."""

    def __init__(self) -> None:
        # Half the cores, so that ingest keeps the rest.
        self._slots = threading.Semaphore(min(max((os.cpu_count() or 1) // 2, 1), 4))
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()

    def decompress(self, task: Task, source_fd: int, target_fd: int, tick: Callable[[], None]) -> None:
        if fault := self._run(task, [source_fd, target_fd], STALL_S, tick).fault:
            raise ConversionError(fault)

    def compress(self, task: EncodingTask, source_fd: int, target_fd: int, tick: Callable[[], None]) -> None:
        """Compress an object into the target, which must be empty and open for reading too.

        Raises ConversionError if the object is at fault, OSError if we are.
        """
        beside = Path(f"/proc/self/fd/{target_fd}").readlink().parent  # The temporary directory may be in memory.
        with tempfile.TemporaryFile(dir=beside) as plain, tempfile.TemporaryFile(dir=beside) as scratch:
            answer = self._run(task, [source_fd, target_fd, plain.fileno(), scratch.fileno()], STALL_S, tick)
        answer.raise_fault()

    def write_frame(self, task: FrameTask, source_fd: int, target_fd: int, tick: Callable[[], None]) -> None:
        """Write one frame to the target, rendered or as raw samples. Raises as `compress` does."""
        self._run(task, [source_fd, target_fd], ICON_STALL_S, tick).raise_fault()

    def render(self, task: IconTask, source_fd: int, tick: Callable[[], None]) -> Thumbnail | None:
        """Render an icon's pixels. Returns None if the object is at fault, and raises OSError if we are."""
        answer = self._run(task, [source_fd], ICON_STALL_S, tick)
        if answer.errno:
            raise OSError(answer.errno, answer.fault)
        return None if answer.fault else Thumbnail(answer.rows, answer.columns, bytes.fromhex(answer.pixels_hex))

    def retire(self, idle_s: float) -> None:
        """End the processes that have had no work for a while, to give their memory back."""
        with self._lock:
            while self._idle and time.monotonic() - self._idle[0].idle_since >= idle_s:
                self._idle.pop(0).stop()

    def _run(
        self, task: Task | IconTask | FrameTask, fds: list[int], stall_s: float, tick: Callable[[], None]
    ) -> _Answer:
        while not self._slots.acquire(timeout=_TICK_S):
            tick()
        try:
            worker = self._take()
            try:
                answer = worker.run(task, fds, stall_s, tick)
            except BaseException:
                worker.stop()
                raise
            if worker.process.returncode is None:
                worker.idle_since = time.monotonic()
                with self._lock:
                    self._idle.append(worker)
        finally:
            self._slots.release()
        return answer

    def _take(self) -> _Worker:
        with self._lock:
            while self._idle:
                if (worker := self._idle.pop()).process.poll() is None:
                    return worker
                worker.stop()
        return _Worker()


def _work() -> None:
    # The service itself never loads the codecs.
    os.nice(5)
    warnings.simplefilter("ignore")
    logging.disable()
    channel = socket.socket(fileno=0)
    while True:
        message, fds, _, _ = socket.recv_fds(channel, _MAX_MESSAGE_BYTES, 4)
        if not message:
            return
        (kind, fields), answer = json.loads(message), _Answer()
        try:
            if kind == IconTask.__name__:
                icon = IconTask(**fields)
                pixels = thumbnail.thumbnail(fds[0], icon.offset, icon.length, icon.syntax, icon.own_icon)
                answer = _Answer(rows=pixels.shape[0], columns=pixels.shape[1], pixels_hex=pixels.tobytes().hex())
            elif kind == FrameTask.__name__:
                frame = FrameTask(**fields | {"view": fields["view"] and View(**fields["view"])})
                with os.fdopen(fds[1], "wb") as output:
                    output.write(rendering.frame_bytes(fds[0], frame))
            elif kind == EncodingTask.__name__:
                with ExitStack() as stack:
                    target, plain, scratch = (stack.enter_context(os.fdopen(fd, "r+b")) for fd in fds[1:])
                    compress.compress(EncodingTask(**fields), fds[0], target, plain, scratch)
            else:
                task, is_bulk = Task(**fields), kind == BulkDataTask.__name__
                with os.fdopen(fds[1], "wb") as native:
                    decompress.decompress(
                        fds[0], task.offset, task.length, task.syntax, native, task.target_syntax, is_bulk
                    )
        except Exception as error:  # Codecs raise what they like.
            code = errno.ENOMEM if isinstance(error, MemoryError) else getattr(error, "errno", None)
            answer = _Answer(" ".join(str(error).split())[:300] or type(error).__name__, code)
        os.close(fds[0])
        channel.send(json.dumps(asdict(answer)).encode())


if __name__ == "__main__":
    with suppress(ConnectionError):  # The service was killed.
        _work()
