"""A person at the serial line."""

import json
import re
import socket
from typing import Any

PASSWORD = "correct horse battery"
PROMPT = r"\nappliance> "

_KERNEL_MESSAGE = re.compile(r"\[ *\d+\.\d+\] .*\n")


class Refused(Exception):
    """A command answered with an error."""


class Terminal:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._unread = ""

    def close(self) -> None:
        self._connection.close()

    def expect(self, pattern: str) -> str:
        """Read up to and including the pattern."""
        while not (match := re.search(pattern, self._unread)):
            try:
                received = self._connection.recv(65536)
            except TimeoutError:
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
