"""A person at the serial line."""

import json
import re
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from tests.vm.waiting import PATIENCE_S

PASSWORD = "correct horse battery"
PROMPT = r"\nappliance> "

_KERNEL_MESSAGE = re.compile(r"\[ *\d+\.\d+\] .*\n")


class Refused(Exception):
    """A command answered with an error."""


class Terminal:
    def __init__(self, connection: socket.socket, transcript: Path) -> None:
        self._connection = connection
        self._unread = ""
        self._arrivals: SimpleQueue[bytes] = SimpleQueue()
        # A real line does not wait for its reader, but QEMU's holds the guest up unless it is drained.
        self._reader = threading.Thread(target=self._drain, args=[transcript], daemon=True)
        self._reader.start()

    def close(self) -> None:
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._reader.join()
        self._connection.close()

    def expect(self, pattern: str) -> str:
        """Read up to and including the pattern."""
        deadline = time.monotonic() + PATIENCE_S
        while not (match := re.search(pattern, self._unread)):
            try:
                received = self._arrivals.get(timeout=max(deadline - time.monotonic(), 0))
            except Empty:
                received = b""
            assert received, f"{pattern!r} never came; the line last showed:\n{self._unread[-3000:]}"
            self._unread += received.decode(errors="replace").replace("\r", "")
        text, self._unread = self._unread[: match.end()], self._unread[match.end() :]
        return text

    def type(self, line: str) -> None:
        self._connection.sendall(line.encode() + b"\r")

    def choose_password(self) -> None:
        for prompt in ("New password: ", "Again: "):
            self.expect(prompt)
            self.type(PASSWORD)
        self.expect(PROMPT)

    def log_in(self) -> None:
        assert self.expect("Password: |New password: ").endswith("Password: "), "the password has been lost"
        self.type(PASSWORD)
        self.expect(PROMPT)

    def answer(self, line: str) -> str:
        """What the console shows between the echo of a line and its next prompt."""
        self.type(line)
        return _KERNEL_MESSAGE.sub("", self.expect(PROMPT)).partition("\n")[2].rpartition("\n")[0]

    def run(self, command: str) -> Any:
        answer = self.answer(f"--json {command}")
        if answer.startswith("appliance: "):
            raise Refused(answer)
        return json.loads(answer)

    def _drain(self, transcript: Path) -> None:
        self._connection.settimeout(None)
        with transcript.open("ab", buffering=0) as log, suppress(OSError):
            while received := self._connection.recv(65536):
                log.write(received)
                self._arrivals.put(received)
        self._arrivals.put(b"")
