"""Wait for a state of the guest that it does not announce."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Only there to end a test that has failed: an emulated machine on a busy host is very slow.
PATIENCE_S = 480


def until(what: str, probe: Callable[[], T], interval_s: float = 1) -> T:
    deadline = time.monotonic() + PATIENCE_S
    while not (result := probe()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(interval_s)
    return result
