"""A small pool of decompressing processes. A slow or crashing codec holds up only the object that it works on."""

import json
import logging
import os
import select
import socket
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass

from appliance.encoding.transcode import ConversionError

IDLE_S = 30
STALL_S = 600  # Without a byte of output.
_TICK_S = 0.25
_MAX_MESSAGE_BYTES = 4096


@dataclass(frozen=True)
class Task:
    offset: int
    length: int
    syntax: str
    target_syntax: str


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

    def run(self, task: Task, source_fd: int, target_fd: int, tick: Callable[[], None]) -> str:
        """Returns what went wrong with the object, if anything."""
        socket.send_fds(self.channel, [json.dumps(asdict(task)).encode()], [source_fd, target_fd])
        poller = select.poll()
        poller.register(self.channel, select.POLLIN)
        size, grew = 0, time.monotonic()
        while not poller.poll(_TICK_S * 1000):
            tick()
            if size != (size := os.fstat(target_fd).st_size):
                grew = time.monotonic()
            elif time.monotonic() - grew > STALL_S:
                raise ConversionError("the decoder hangs")
        if not (answer := self.channel.recv(_MAX_MESSAGE_BYTES)):
            raise ConversionError("the decoder crashed")
        return str(json.loads(answer))

    def stop(self) -> None:
        self.channel.close()
        self.process.kill()
        self.process.wait()


class Decoders:
    def __init__(self) -> None:
        # Half the cores, so that ingest keeps the rest.
        self._slots = threading.Semaphore(min(max((os.cpu_count() or 1) // 2, 1), 4))
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()

    def decompress(self, task: Task, source_fd: int, target_fd: int, tick: Callable[[], None]) -> None:
        while not self._slots.acquire(timeout=_TICK_S):
            tick()
        try:
            worker = self._take()
            try:
                fault = worker.run(task, source_fd, target_fd, tick)
            except BaseException:
                worker.stop()
                raise
            worker.idle_since = time.monotonic()
            with self._lock:
                self._idle.append(worker)
        finally:
            self._slots.release()
        if fault:
            raise ConversionError(fault)

    def retire(self, idle_s: float) -> None:
        """End the processes that have had no work for a while, to give their memory back."""
        with self._lock:
            while self._idle and time.monotonic() - self._idle[0].idle_since >= idle_s:
                self._idle.pop(0).stop()

    def _take(self) -> _Worker:
        with self._lock:
            while self._idle:
                if (worker := self._idle.pop()).process.poll() is None:
                    return worker
                worker.stop()
        return _Worker()


def _work() -> None:
    from appliance.encoding.decompress import decompress  # The service itself never loads the codecs.

    os.nice(5)
    warnings.simplefilter("ignore")
    logging.disable()
    channel = socket.socket(fileno=0)
    while True:
        message, fds, _, _ = socket.recv_fds(channel, _MAX_MESSAGE_BYTES, 2)
        if not message:
            return
        task, fault = Task(**json.loads(message)), ""
        try:
            with os.fdopen(fds[1], "wb") as target:
                decompress(fds[0], task.offset, task.length, task.syntax, target, task.target_syntax)
        except Exception as error:  # Codecs raise what they like.
            fault = " ".join(str(error).split())[:300] or type(error).__name__
        os.close(fds[0])
        channel.send(json.dumps(fault).encode())


if __name__ == "__main__":
    _work()
