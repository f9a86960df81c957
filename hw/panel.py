"""A Crystalfontz CFA-635, at its serial wire. It shares no code with the driver, so each tests the other."""

import os
import select
import threading
from contextlib import suppress

KEYS = ("up", "down", "left", "right", "enter", "exit")

_COLUMNS, _ROWS = 20, 4
_LED_PINS = ((11, 12), (9, 10), (7, 8), (5, 6))  # Green and red, from the top.
_COLOURS = {(False, False): "off", (True, False): "green", (False, True): "red", (True, True): "amber"}
# Where its character ROM is not ASCII.
_GLYPHS = dict(zip(b"$@[\\]^_`{|}~", "¤¡ÄÖÑÜ§¿äöñü", strict=True)) | dict(
    zip((29, 160, 162, 196, 206, 250, 251, 252, 253, 254, 255), "^@$_~[\\]{|}", strict=True)
)


def with_crc(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8408 if crc & 1 else 0)
    return body + (crc ^ 0xFFFF).to_bytes(2, "little")


class Panel:
    """Takes over a file descriptor. Closing it is pulling the plug."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._cells = bytearray(b" " * _COLUMNS * _ROWS)
        self._pins: dict[int, int] = {}
        self._plugged = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def is_connected(self) -> bool:
        return self._thread.is_alive()

    @property
    def lines(self) -> list[str]:
        text = "".join(_GLYPHS.get(code, chr(code) if 32 <= code < 127 else "▒") for code in bytes(self._cells))
        return [text[at : at + _COLUMNS].rstrip() for at in range(0, len(text), _COLUMNS)]

    @property
    def leds(self) -> list[str]:
        return [_COLOURS[bool(self._pins.get(green)), bool(self._pins.get(red))] for green, red in _LED_PINS]

    def press(self, *keys: str) -> None:
        for key in keys:
            code = KEYS.index(key) + 1
            self.send(with_crc(bytes([0x80, 1, code])) + with_crc(bytes([0x80, 1, code + len(KEYS)])))

    def send(self, wire: bytes) -> None:
        os.write(self._fd, wire)

    def close(self) -> None:
        self._plugged = False
        self._thread.join()
        os.close(self._fd)

    def _serve(self) -> None:
        pending = b""
        with suppress(OSError):
            while self._plugged:
                if not select.select([self._fd], [], [], 0.1)[0]:
                    continue
                if not (received := os.read(self._fd, 4096)):
                    return
                pending = self._take_packets(pending + received)

    def _take_packets(self, pending: bytes) -> bytes:
        while len(pending) >= 2 and (pending[1] > 22 or len(pending) >= pending[1] + 4):
            packet = pending[: pending[1] + 4]
            if pending[1] > 22 or with_crc(packet[:-2]) != packet:
                pending = pending[1:]
                continue
            pending, reply = pending[len(packet) :], self._execute(packet[0], packet[2:-2])
            kind, data = (0xC0, b"") if reply is None else (0x40, reply)
            self.send(with_crc(bytes([kind | packet[0], len(data)]) + data))
        return pending

    def _execute(self, command: int, data: bytes) -> bytes | None:
        """The reply's data, or None for an error."""
        match command, list(data):
            case 0, _ if len(data) <= 16:
                return data
            case 6, []:
                self._cells[:] = b" " * len(self._cells)
            case 14, [level] if level <= 100:
                pass
            case 31, [column, row, *text] if row < _ROWS and 0 < len(text) <= _COLUMNS - column:
                self._cells[row * _COLUMNS + column : row * _COLUMNS + column + len(text)] = text
            case 34, [pin, level] if pin <= 12 and level <= 100:
                self._pins[pin] = level
            case _:
                return None
        return b""
