"""A person at the console. The terminal is a dumb one unless it is told to be a VT100."""

import codecs
import json
import os
import re
import select
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue

import pyte

from tests.support.waiting import wait_for

PASSWORD = "correct horse battery"
PROMPT = r"(?<![^\r\n])appliance> "
MORE = "-- Space for more, q to stop --"

_KERNEL_MESSAGE = re.compile(r"\[ *\d+\.\d+\] .*\n")


class Refused(Exception):
    """A command answered with an error."""


class Terminal:
    def __init__(self, fd, transcript, patience_s=60):
        self.screen = None
        self.news = []  # The lines that stood above prompts.
        self.transcript = transcript
        self._fd, self._patience_s = fd, patience_s
        self._unread, self._open = "", True
        self._arrivals = SimpleQueue()
        # A real line does not wait for its reader, but QEMU's holds the guest up unless it is drained.
        self._reader = threading.Thread(target=self._drain, daemon=True)
        self._reader.start()

    def close(self):
        self._open = False
        self._reader.join()
        os.close(self._fd)

    def become_vt100(self, utf8=True):
        screen = pyte.Screen(80, 24)
        screen.write_process_input = self.press
        self._stream = pyte.ByteStream(screen)
        self._stream.use_utf8 = utf8
        self.screen = screen

    def become_dumb(self):
        self.screen = None

    def see(self, pattern):
        """Wait until the VT100's screen shows this, and return the screen."""

        def shown():
            text = "\n".join(line.rstrip() for line in self.screen.display).rstrip()
            return re.search(pattern, text) and text

        try:
            return wait_for(shown, self._patience_s)
        except AssertionError:
            raise AssertionError("\n".join([f"{pattern!r} never came:", *self.screen.display])) from None

    def expect(self, pattern):
        """Read up to and including the pattern."""
        deadline = time.monotonic() + self._patience_s
        while not (match := re.search(pattern, self._unread)):
            try:
                received = self._arrivals.get(timeout=max(deadline - time.monotonic(), 0))
            except Empty:
                received = None
            assert received is not None, f"{pattern!r} never came; the line last showed:\n{self._unread[-3000:]}"
            self._unread = (self._unread + received).replace("\r\n", "\n")
        text, self._unread = self._unread[: match.end()], self._unread[match.end() :]
        return text

    def press(self, keys):
        os.write(self._fd, keys.encode())

    def type(self, line):
        self.press(line + "\r")

    def converse(self, *pairs):
        """Wait for each question, and type its answer."""
        for question, answer in pairs:
            self.expect(re.escape(question) + r".*: \Z")
            self.type(answer)

    def choose_password(self):
        self.converse(("New password", PASSWORD), ("Again", PASSWORD))
        self.skip_set_up()

    def log_in(self, name="service", password=PASSWORD):
        assert self.expect("login: |New password: ").endswith("login: "), "the password has been lost"
        self.type(name)
        self.converse(("Password", password))
        self.skip_set_up()

    def skip_set_up(self):
        if "Set-up." in self.expect(r"Set-up\.|`logout` leaves"):
            self.expect(r"\]: ")
            self.press("\x03")
        self.until_prompt()

    def until_prompt(self):
        """What is shown before the next prompt, as it stands on paper once carriage returns have done their work."""
        text = ""
        while (text := text + self.expect(f"{PROMPT}|{MORE}")).endswith(MORE):
            self.press(" ")
        lines = [_overstruck(line) for line in _KERNEL_MESSAGE.sub("", text).split("\n")[:-1]]
        self.news += [line for line in lines if line.startswith("! ")]
        return [line for line in lines if not line.startswith("! ")]

    def answer(self, line):
        """What the console shows between the echo of a line and its next prompt."""
        self.type(line)
        return "\n".join(self.until_prompt()[1:])

    def run(self, command):
        answer = self.answer(f"--json {command}")
        if complaint := re.search(r"^appliance:\s.*", answer, re.MULTILINE | re.DOTALL):
            raise Refused(" ".join(complaint[0].split()))
        return json.loads(re.sub(r"(?m)^warning: .*\n", "", answer))

    def _drain(self):
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        with self.transcript.open("ab", buffering=0) as log, suppress(OSError):
            while self._open:
                if not select.select([self._fd], [], [], 0.1)[0]:
                    continue
                if not (received := os.read(self._fd, 65536)):
                    break
                log.write(received)
                if self.screen:
                    self._stream.feed(received)
                self._arrivals.put(decoder.decode(received))
        self._arrivals.put(None)


def _overstruck(line):
    shown = ""
    for part in line.split("\r"):
        shown = part + shown[len(part) :]
    return shown.rstrip()
