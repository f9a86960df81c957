"""Drive the front panel, a Crystalfontz CFA-635 on a serial line.

It has 20 x 4 characters, six keys and four red and green LEDs.
"""

import binascii
import os
import select
import termios
import time
import tty
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from pathlib import Path

COLUMNS, ROWS = 20, 4
MAX_DATA_BYTES = 22

_PING, _BACKLIGHT, _TEXT, _GPIO = 0, 14, 31, 34
_REPLY, _KEY_REPORT = 0x40, 0x80
_GREEN_PINS, _RED_PINS = (11, 9, 7, 5), (12, 10, 8, 6)
_REPLY_WAIT_S = 1  # It promises 250 ms.
_TRIES = 2
_BYTE_GAP_S = 0.1
# Where its character ROM has the ASCII signs that are not at their ASCII places.
_ROM = bytes.maketrans(b"$@[\\]^_`{|}~", bytes([162, 160, 250, 251, 252, 29, 196, 39, 253, 254, 255, 206]))
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Key(IntEnum):
    UP = 1
    DOWN = 2
    LEFT = 3
    RIGHT = 4
    ENTER = 5
    EXIT = 6


class Led(Enum):
    """An LED's colour, as the brightness of green and of red."""

    OFF = (0, 0)
    GREEN = (100, 0)
    RED = (0, 100)
    AMBER = (100, 100)


class AbsentError(Exception):
    """No panel answers."""


@dataclass(frozen=True)
class Packet:
    type: int
    data: bytes = b""

    def encode(self) -> bytes:
        body = bytes([self.type, len(self.data)]) + self.data
        # CRC-16/X-25 is the standard library's CCITT sum with every bit order reversed.
        mirrored = binascii.crc_hqx(body.translate(_MIRRORED), 0xFFFF) ^ 0xFFFF
        return body + mirrored.to_bytes(2, "big").translate(_MIRRORED)


class Decoder:
    """Splits the bytes from the panel into packets. After a bad packet it drops one byte and looks again."""

    def __init__(self) -> None:
        self._buffer = b""

    @property
    def is_waiting(self) -> bool:
        return bool(self._buffer)

    def feed(self, received: bytes, *, line_is_quiet: bool = False) -> list[Packet]:
        """Add received bytes, and return the packets that are now complete.

        Noise can look like the start of a long packet. With `line_is_quiet`, the rest of it is no longer waited for.
        """
        self._buffer += received
        packets = []
        while self._buffer:
            length = self._buffer[1] if len(self._buffer) > 1 else 0
            if length <= MAX_DATA_BYTES and len(self._buffer) < length + 4 and not line_is_quiet:
                break
            packet = Packet(self._buffer[0], self._buffer[2 : 2 + length])
            is_sound = length <= MAX_DATA_BYTES and self._buffer.startswith(packet.encode())
            packets += [packet] if is_sound else []
            self._buffer = self._buffer[length + 4 if is_sound else 1 :]
        return packets


class Display:
    """An open connection to the panel. Every method raises AbsentError once the panel has gone."""

    def __init__(self, port: Path) -> None:
        self._decoder = Decoder()
        self._keys: deque[Key] = deque(maxlen=64)
        self._shown: dict[tuple[int, int], Packet] = {}
        try:
            self._fd = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError:
            raise AbsentError from None
        try:
            _set_line(self._fd)
            self._send(Packet(_PING, b"appliance"))
        except (AbsentError, termios.error):
            self.close()
            raise AbsentError from None

    def close(self) -> None:
        os.close(self._fd)

    def show(self, lines: Sequence[str]) -> None:
        for row, line in enumerate([*lines, *[""] * ROWS][:ROWS]):
            text = "".join(c if " " <= c <= "~" else "?" for c in line[:COLUMNS]).ljust(COLUMNS)
            self._update(row, Packet(_TEXT, bytes([0, row]) + text.encode().translate(_ROM)))

    def light(self, leds: Sequence[Led]) -> None:
        for led, *pins in zip(leds, _GREEN_PINS, _RED_PINS, strict=True):
            for pin, brightness in zip(pins, led.value, strict=True):
                self._update(pin, Packet(_GPIO, bytes([pin, brightness])))

    def repaint(self) -> None:
        """Send the backlight, text and LEDs again. A panel that briefly lost power is blank, and does not say so."""
        for packet in (Packet(_BACKLIGHT, bytes([100])), *self._shown.values()):
            self._send(packet)

    def key(self, wait_s: float) -> Key | None:
        deadline = time.monotonic() + wait_s
        while not self._keys and (left_s := deadline - time.monotonic()) > 0:
            self._receive(left_s)
        return self._keys.popleft() if self._keys else None

    def _update(self, place: int, packet: Packet) -> None:
        if self._shown.get((packet.type, place)) != packet:
            self._send(packet)
            self._shown[packet.type, place] = packet

    def _send(self, packet: Packet) -> None:
        for _ in range(_TRIES):
            try:
                os.write(self._fd, packet.encode())
            except OSError:
                raise AbsentError from None
            deadline = time.monotonic() + _REPLY_WAIT_S
            while (left_s := deadline - time.monotonic()) > 0:
                if any(reply.type == _REPLY | packet.type for reply in self._receive(left_s)):
                    return
        raise AbsentError

    def _receive(self, wait_s: float) -> list[Packet]:
        if not select.select([self._fd], [], [], _BYTE_GAP_S if self._decoder.is_waiting else wait_s)[0]:
            packets = self._decoder.feed(b"", line_is_quiet=True)
        else:
            try:
                if not (received := os.read(self._fd, 256)):
                    raise AbsentError
            except OSError:
                raise AbsentError from None
            packets = self._decoder.feed(received)
        # Reports 7 to 12 are the keys' releases.
        presses = (one.data[0] for one in packets if one.type == _KEY_REPORT and len(one.data) == 1)
        self._keys.extend(Key(code) for code in presses if Key.UP <= code <= Key.EXIT)
        return packets


def _set_line(fd: int) -> None:
    tty.setraw(fd)
    mode = termios.tcgetattr(fd)
    mode[tty.CFLAG] = mode[tty.CFLAG] & ~termios.CRTSCTS | termios.CLOCAL | termios.CREAD
    mode[tty.ISPEED] = mode[tty.OSPEED] = termios.B115200
    termios.tcsetattr(fd, termios.TCSAFLUSH, mode)
