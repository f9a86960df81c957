"""Read keys from the console's terminal, and write to it.

The terminal may understand no more than carriage return, line feed and backspace.
"""

import codecs
import os
import re
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import TextIOWrapper

COLUMNS, ROWS = 80, 24

_IN, _OUT = 0, 1
_PROBE_WAIT_S = 1
_SEQUENCE_GAP_S = 0.1
_NEXT_BYTE_S = 0.03
_POSITION = re.compile(r"\x1b\[[0-9]+;([0-9]+)R")
_SEQUENCE = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|O.|[^\[O])", re.DOTALL)


class IdleError(Exception):
    """No key came in time."""


class Line:
    """The serial line or virtual terminal on standard input and output."""

    def __init__(self) -> None:
        self.is_terminal = os.isatty(_IN)
        self.is_serial = self.is_terminal and re.match("/dev/tty(S|USB)", os.ttyname(_IN)) is not None
        self.is_vt100 = False
        self.encoding = "ascii"
        self._pending = ""
        self._after_return = False
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Deliver keys one by one and without echo during the block. Of the signal keys, only Ctrl-C still works."""
        self.forget_terminal()
        for number in (signal.SIGQUIT, signal.SIGTSTP):
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # Whatever started us may have had it ignored.
        if not self.is_terminal:
            yield
            return
        before, mode = termios.tcgetattr(_IN), termios.tcgetattr(_IN)
        # Without these, a BREAK reads as a NUL, and so do most characters sent at a lower speed.
        mode[tty.IFLAG] &= ~(termios.ICRNL | termios.BRKINT | termios.IGNBRK | termios.IGNPAR | termios.PARMRK)
        mode[tty.LFLAG] &= ~(termios.ICANON | termios.ECHO | termios.IEXTEN)
        mode[tty.CC][termios.VMIN], mode[tty.CC][termios.VTIME] = 1, 0
        termios.tcsetattr(_IN, termios.TCSANOW, mode)
        try:
            yield
        finally:
            with suppress(termios.error):  # It has hung up.
                termios.tcsetattr(_IN, termios.TCSADRAIN, before)

    @property
    def size(self) -> os.terminal_size:
        """The terminal's size, or 80 by 24 if that is unknown, as on a serial line."""
        known = os.get_terminal_size(_OUT) if os.isatty(_OUT) else (0, 0)
        return os.terminal_size((known[0] or COLUMNS, known[1] or ROWS))

    @property
    def baud(self) -> str:
        speed = termios.tcgetattr(_IN)[tty.OSPEED]
        return next(
            name[1:] for name in dir(termios) if re.fullmatch("B[0-9]+", name) and getattr(termios, name) == speed
        )

    def set_baud(self, baud: str) -> None:
        mode = termios.tcgetattr(_IN)
        mode[tty.ISPEED] = mode[tty.OSPEED] = getattr(termios, f"B{baud}")
        termios.tcsetattr(_IN, termios.TCSAFLUSH, mode)
        self._pending = ""

    @property
    def has_typed_ahead(self) -> bool:
        return bool(self._pending.removeprefix("\n") if self._after_return else self._pending)

    def note_return(self) -> None:
        """Note that a carriage return was read, so that a line feed or NUL that belongs to it is dropped.

        The line feed may follow at any time, and Telnet's NUL at once.
        """
        self._after_return = True
        if self.is_serial and (self._pending or self._fill(_NEXT_BYTE_S)):
            self._pending = self._pending.removeprefix("\0")

    def write(self, text: str) -> None:
        sys.stdout.write(text)
        sys.stdout.flush()

    def identify_terminal(self) -> None:
        """Find out whether the terminal is a VT100, and whether it knows UTF-8.

        This writes a two-byte letter and asks where the cursor is. A VT100 answers, and says 2 if it knows UTF-8.
        """
        if not self.is_terminal:
            return
        os.write(_OUT, "\ré\x1b[6n".encode())
        deadline = time.monotonic() + _PROBE_WAIT_S
        while not (answer := _POSITION.search(self._pending)) and self._fill(deadline - time.monotonic()):
            pass
        self._pending = _POSITION.sub("", self._pending)
        self.write("\r      \r")
        self.is_vt100 = answer is not None
        self._use_encoding("utf-8" if answer and answer[1] == "2" else "ascii")

    def forget_terminal(self) -> None:
        """Assume a plain ASCII terminal again. To a 7-bit or 8-bit terminal, some bytes of UTF-8 are an escape."""
        self.is_vt100 = False
        self._use_encoding("ascii")

    def key(self, idle_s: float | None) -> str:
        """Read one character or escape sequence. Every kind of line ending is returned as a carriage return."""
        while True:
            while not self._pending:
                if not self._fill(idle_s):
                    raise IdleError
            while self._pending[0] == "\x1b" and not _SEQUENCE.match(self._pending) and self._fill(_SEQUENCE_GAP_S):
                pass
            key = match[0] if (match := _SEQUENCE.match(self._pending)) else self._pending[0]
            self._pending = self._pending[len(key) :]
            follows_return, self._after_return = self._after_return, False
            if key == "\r":
                self.note_return()
            if not (follows_return and key == "\n"):
                return "\r" if key == "\n" else key

    def _fill(self, wait_s: float | None) -> bool:
        if (wait_s is not None and wait_s <= 0) or not select.select([_IN], [], [], wait_s)[0]:
            return False
        try:
            received = os.read(_IN, 1024)
        except OSError:
            received = b""
        if not received:
            raise SystemExit  # The line has closed. systemd opens it again.
        self._pending += self._decoder.decode(received)
        return True

    def _use_encoding(self, encoding: str) -> None:
        self.encoding = encoding
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, TextIOWrapper):
                stream.reconfigure(encoding=encoding, errors="backslashreplace")
