"""A baseboard management controller with a few sensors, at the wire of QEMU's ipmi-bmc-extern.

QEMU's built-in one cannot be made to cross a threshold. Section numbers are those of IPMI 2.0.
"""

import re
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass

PRESENT, FAILED, MAINS_LOST = 1, 2, 8  # A power supply's states, table 42-3.
REDUNDANT, REDUNDANCY_LOST = 1, 2  # Table 42-2.
REDUNDANCY, SENSOR_SPECIFIC = 0x0B, 0x6F  # What a discrete sensor's states mean.

_END_OF_MESSAGE, _ESCAPE = b"\xa0", b"\xaa"
_OK, _UNKNOWN_COMMAND, _NOT_PRESENT = b"\x00", b"\xc1", b"\xcb"
_SENSOR, _APP, _STORAGE = 0x04, 0x06, 0x0A
_LAST_RECORD = 0xFFFF


@dataclass
class Sensor:
    entity: int
    kind: int
    value: float  # Without a unit, the set of states.
    unit: int = 0
    step: tuple[int, int] = (1, 0)  # A raw count is this factor times this power of ten.
    lower: tuple[float, float] | None = None  # Warning, then critical.
    upper: tuple[float, float] | None = None
    reading_type: int = SENSOR_SPECIFIC  # Of a sensor without a unit.

    def raw(self, value: float) -> int:
        return int(min(round(value / (self.step[0] * 10 ** self.step[1])), 255))

    def reading(self) -> bytes:
        """Section 35.14."""
        if not self.unit:
            return bytes([0, 0xC0, int(self.value) & 0xFF, 0x80 | int(self.value) >> 8])
        below = [self.value <= limit for limit in self.lower or ()]
        above = [self.value >= limit for limit in self.upper or ()]
        crossed = sum(past << bit for bit, past in (*enumerate(below), *enumerate(above, 3)))
        return bytes([self.raw(self.value), 0xC0, crossed, 0x80])

    def record(self, number: int, name: str) -> bytes:
        """A full sensor record, section 43.1."""
        body = bytearray(43)
        reading_type = 0x01 if self.unit else self.reading_type
        body[:9] = bytes([0x20, 0, number, self.entity, number, 0x7F, 0x68, self.kind, reading_type])
        body[13:15] = b"\x00\x00" if self.unit else b"\xff\x7f"  # It can show every state.
        body[15], body[16] = 0 if self.unit else 0xC0, self.unit
        body[19], body[24] = self.step[0], (self.step[1] & 0xF) << 4
        body[33], body[32] = map(self.raw, self.upper or (0, 0))
        body[36], body[35] = map(self.raw, self.lower or (0, 0))
        body[42] = 0xC0 | len(name)
        return struct.pack("<HBBB", number, 0x51, 0x01, len(body) + len(name)) + body + name.encode()


class Bmc:
    def __init__(self) -> None:
        self.sensors = {
            "CPU Temp": Sensor(entity=3, kind=1, value=45, unit=1, upper=(80, 95)),
            "FAN1": Sensor(entity=29, kind=4, value=4200, unit=18, step=(100, 0), lower=(1000, 500)),
            "12V": Sensor(entity=7, kind=2, value=12, unit=4, step=(1, -1), lower=(11.2, 10.6), upper=(12.8, 13.4)),
            "PS1 Status": Sensor(entity=10, kind=8, value=PRESENT),
            # Many boards file these under the system board, so that only the sensor's type tells what they are.
            "Status 2": Sensor(entity=7, kind=8, value=PRESENT),
            "Redundancy": Sensor(entity=7, kind=9, value=REDUNDANT, reading_type=REDUNDANCY),
        }
        self._enables = b"\x00"

    def attach(self, wire: socket.socket) -> None:
        """Answer on a thread until the wire closes."""
        wire.settimeout(None)
        threading.Thread(target=self._serve, args=[wire], daemon=True).start()

    def _serve(self, wire: socket.socket) -> None:
        pending = b""
        with suppress(OSError):
            while received := wire.recv(4096):
                # What ends in A1 tells of QEMU itself, and needs no answer.
                *frames, pending = re.split(b"(?<=[\xa0\xa1])", pending + received)
                for frame in frames:
                    if frame.endswith(_END_OF_MESSAGE):
                        wire.sendall(self._reply(frame[:-1]))

    def _reply(self, frame: bytes) -> bytes:
        request = re.sub(_ESCAPE + b"(.)", lambda match: bytes([match[1][0] & ~0x10]), frame, flags=re.DOTALL)
        sequence, function, command = request[:3]
        reply = bytes([sequence, function | 4, command]) + self.execute(function >> 2, command, request[3:-1])
        reply += bytes([-sum(reply) & 0xFF])
        return re.sub(b"[\xa0\xa1\xaa]", lambda match: _ESCAPE + bytes([match[0][0] | 0x10]), reply) + _END_OF_MESSAGE

    def execute(self, function: int, command: int, data: bytes) -> bytes:
        """Return the completion code and the data that answer a request."""
        if (function, command) == (_APP, 0x2E):
            self._enables = data[:1]
            return _OK
        if (function, command) == (_STORAGE, 0x23):
            return self._part_of_record(*struct.unpack("<2xHBB", data))
        if (function, command) == (_SENSOR, 0x2D):
            sensor = dict(enumerate(self.sensors.values(), 1)).get(data[0])
            return _OK + sensor.reading() if sensor else _NOT_PRESENT
        fixed = {
            (_APP, 0x01): bytes([0x20, 1, 1, 0, 0x02, 0x03]) + bytes(5),  # Device ID: it has sensors and their records.
            (_APP, 0x2F): self._enables,
            (_APP, 0x30): b"",  # Clear the message flags.
            (_APP, 0x31): b"\x00",  # No message waits.
            (_STORAGE, 0x20): struct.pack("<BH10xB", 0x51, len(self.sensors), 0x02),  # About the records.
            (_STORAGE, 0x22): b"\x01\x00",  # A reservation.
        }
        return _OK + fixed[function, command] if (function, command) in fixed else _UNKNOWN_COMMAND

    def _part_of_record(self, number: int, offset: int, length: int) -> bytes:
        number = number or 1
        if number > len(self.sensors):
            return _NOT_PRESENT
        name, sensor = list(self.sensors.items())[number - 1]
        following = number + 1 if number < len(self.sensors) else _LAST_RECORD
        return _OK + struct.pack("<H", following) + sensor.record(number, name)[offset : offset + length]
