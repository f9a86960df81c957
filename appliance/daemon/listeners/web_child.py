"""Run the web server as a child process of `serve`, which holds its port. On the appliance systemd runs it instead."""

import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

from appliance.daemon.listeners.ports import Port
from appliance.settings.data_directory.directory import DataDirectory

log = logging.getLogger(__name__)

GRACE_S = 10  # For the requests in flight.
_KILL_AFTER_S = GRACE_S + 5
_LONGEST_PAUSE_S = 60
_FOR_SERVE_ALONE = ("NOTIFY_SOCKET", "WATCHDOG_USEC")


class WebChild:
    """The web server's process on a host, restarted when it ends or its port changes."""

    def __init__(self, directory: DataDirectory, port: Port) -> None:
        self._directory, self._port = directory, port
        self._process: subprocess.Popen[bytes] | None = None
        self._sockets: list[socket.socket] = []  # Those that the process was given.
        self._started = self._pause_s = 0.0
        self._kill_at: float | None = None

    def tend(self) -> None:
        """Start, stop or restart the web server to match its port. Call every few seconds; it never blocks."""
        if self._process and self._process.poll() is not None:
            self._note_end(self._process)
        if self._process and self._sockets != self._port.sockets:
            self.ask_to_stop()
            if self._kill_at and time.monotonic() > self._kill_at:
                self._process.kill()
        if not self._process and self._port.sockets and time.monotonic() >= self._started + self._pause_s:
            self._start()

    def ask_to_stop(self) -> None:
        if self._process and not self._kill_at:
            self._process.terminate()
            self._kill_at = time.monotonic() + _KILL_AFTER_S

    def close(self) -> None:
        self.ask_to_stop()
        if self._process and self._kill_at:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(max(self._kill_at - time.monotonic(), 0))
            self._process.kill()

    def _start(self) -> None:
        self._sockets, self._started = self._port.sockets, time.monotonic()
        descriptors = [sock.fileno() for sock in self._sockets]
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "appliance.web", self._directory.path, *map(str, descriptors)],
                stdin=subprocess.PIPE,  # Its end tells the child of ours.
                env={name: value for name, value in os.environ.items() if name not in _FOR_SERVE_ALONE},
                pass_fds=descriptors,
                process_group=0,  # Ctrl-C is for us. In a session of its own, its niceness would count for nothing.
            )
        except OSError as error:
            log.error("the web server cannot be started: %s", error.strerror)
            self._pause_s = _LONGEST_PAUSE_S

    def _note_end(self, process: subprocess.Popen[bytes]) -> None:
        process.communicate()
        if not self._kill_at:
            log.error("the web server has ended with status %d, and starts again", process.returncode)
        is_failing = not self._kill_at and time.monotonic() - self._started < _LONGEST_PAUSE_S
        self._pause_s = min(2 * self._pause_s + 1, _LONGEST_PAUSE_S) if is_failing else 0
        self._process = self._kill_at = None
