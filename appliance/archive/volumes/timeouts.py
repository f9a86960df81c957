"""Time out calls that may hang for good, as to a dead NFS server. Each gets a thread that can be left behind."""

import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

from appliance.archive.volumes.store import Tick, VolumeError
from appliance.errors import CancelledError

T = TypeVar("T")

TICK_S = 0.25


def begin(work: Callable[[], T]) -> "futures.Future[T]":
    outcome: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="volume", daemon=True).start()
    return outcome


def call_with_stall_timeout(work: Callable[[Tick], T], tick: Tick, stall_s: float) -> T:
    """Run `work` in a thread, and raise VolumeError if it makes no progress for `stall_s`.

    `work` calls its argument whenever it gets further. It may outlive this call, so it must own its descriptors.
    """
    moved_at, is_abandoned = time.monotonic(), False

    def pulse() -> None:
        nonlocal moved_at
        if is_abandoned:
            raise CancelledError
        moved_at = time.monotonic()

    tick()
    outcome = begin(lambda: work(pulse))
    try:
        while not futures.wait([outcome], TICK_S).done:
            tick()
            if time.monotonic() - moved_at > stall_s:
                raise VolumeError(f"it has given no answer for {stall_s:g} s")
    finally:
        is_abandoned = True
    return outcome.result()
