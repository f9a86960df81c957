"""Tell whether any process of this archive is writing to a volume, so that a dead writer's draft can be removed."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory

_TIMEOUT_S = 1
_POLL_S = 0.005


class WriteLock:
    """A lock that all writers to volumes share.

    It is in the data directory, since locks on a network share cannot be relied on.
    """

    def __init__(self, directory: DataDirectory) -> None:
        self._path = directory.path / "volume-writes.lock"

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Hold the lock during a write. If it cannot be made, as on a full disk, the write goes ahead without it."""
        with ExitStack() as stack:
            with suppress(OSError):
                durable.touch(self._path)
                stack.callback(os.close, fd := os.open(self._path, os.O_RDONLY))
                fcntl.flock(fd, fcntl.LOCK_SH)
            yield

    def wait_for_writers(self) -> bool:
        """Wait briefly for a moment with no write under way. Returns whether there was one."""
        deadline = time.monotonic() + _TIMEOUT_S
        while True:
            try:
                with suppress(FileNotFoundError), durable.locked(self._path, wait=False):
                    pass
                return True
            except BlockingIOError:
                if time.monotonic() > deadline:
                    return False
            time.sleep(_POLL_S)
