"""Make, take and release calls through atmsigd, which speaks UNI 3.1 to the switch.

Given a socket's path, atmsigd exchanges there the messages that it would otherwise exchange with the kernel. They are
struct atmsvc_msg of linux/atmsvc.h. A call is known by a number of our choice, where the kernel would put a pointer.
"""

import itertools
import os
import socket
import struct
from dataclasses import dataclass
from enum import IntEnum

from appliance.system.network.clip import sockets

SOCKET_PATH = "/run/appliance-atmsigd/socket"  # As in its unit.

# The type, the call, the listener, an error, the circuit, our address, the QoS, the SAP and the other's address.
_MESSAGE = struct.Struct("=IQQi12s44s84s40s4x44s")
_SVC_ADDRESS = struct.Struct("H2x20s20x")
_LLC_SAP = struct.pack("10xB29x", 0x0C)  # Its B-LLI names ISO 8802-2, as Classical IP does.
_ADDRESS_QUERY, _LISTENER, _FIRST_CALL = 1, 2, 3
_SEND_TIMEOUT_S = 5


class _Type(IntEnum):
    BIND = 1
    CONNECT = 2
    ACCEPT = 3
    REJECT = 4
    LISTEN = 5
    OKAY = 6
    ERROR = 7
    INDICATE = 8
    CLOSE = 9
    ITF_NOTIFY = 10


@dataclass(frozen=True)
class OwnAddress:
    atm_address: str  # Empty while the adapter has none.


@dataclass(frozen=True)
class Offered:
    """An incoming call. Each must be accepted or rejected, in the order in which they came."""

    caller: str
    called: str
    circuit: str
    qos: bytes


@dataclass(frozen=True)
class Connected:
    call: int
    circuit: str  # Given only for a call that we made.


@dataclass(frozen=True)
class Ended:
    """A call that failed, or that the other side or the switch has released."""

    call: int
    cause: str


Event = OwnAddress | Offered | Connected | Ended


class Calls:
    """Our socket to atmsigd. If a message cannot be sent, `is_attached` turns false and all calls are void."""

    def __init__(self, path: str = SOCKET_PATH) -> None:
        self.is_attached = False
        self._path = path
        self._numbers = itertools.count(_FIRST_CALL)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.settimeout(_SEND_TIMEOUT_S)
        self._socket.bind("")  # Any name, for atmsigd to answer to.

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def attach(self) -> None:
        """Connect to atmsigd if it runs, and listen for calls."""
        self.is_attached = not self._socket.connect_ex(self._path)
        self._send(_Type.LISTEN, _LISTENER, qos=sockets.ANY_QOS)

    def ask_own_address(self) -> None:
        """Have atmsigd read the adapter's address again, which ILMI can change, and tell it to us."""
        self._send(_Type.ITF_NOTIFY)
        self._send(_Type.BIND, _ADDRESS_QUERY)

    def make(self, atm_address: str) -> int:
        self._send(_Type.CONNECT, call := next(self._numbers), remote=atm_address)
        return call

    def accept(self) -> int:
        self._send(_Type.ACCEPT, call := next(self._numbers), _LISTENER)
        return call

    def reject(self) -> None:
        self._send(_Type.REJECT, listener=_LISTENER)

    def release(self, call: int) -> None:
        """Release a call. One that has `Ended` needs this too, before atmsigd forgets it."""
        self._send(_Type.CLOSE, call)

    def receive(self) -> Event | None:
        try:
            message = self._socket.recv(_MESSAGE.size)
        except OSError:
            self.is_attached = False
            return None
        kind, call, _, error, pvc, local, qos, _, remote = _MESSAGE.unpack(message)
        circuit = ".".join(map(str, sockets.PVC_ADDRESS.unpack(pvc)[1:]))
        if kind == _Type.INDICATE:
            return Offered(_nsap(remote), _nsap(local), circuit, qos)
        if kind == _Type.OKAY and call != _LISTENER:
            return OwnAddress(_nsap(local)) if call == _ADDRESS_QUERY else Connected(call, circuit)
        if kind in (_Type.ERROR, _Type.CLOSE):
            return Ended(call, os.strerror(abs(error)) if error else "the call was released")
        return None

    def _send(self, kind: _Type, call: int = 0, listener: int = 0, qos: bytes = sockets.UBR, remote: str = "") -> None:
        if not self.is_attached:
            return
        local, other = (_SVC_ADDRESS.pack(sockets.AF_ATMSVC, bytes.fromhex(one)) for one in ("", remote))
        try:
            self._socket.send(_MESSAGE.pack(kind, call, listener, 0, b"", local, qos, _LLC_SAP, other))
        except OSError:
            self.is_attached = False


def _nsap(address: bytes) -> str:
    nsap: bytes = _SVC_ADDRESS.unpack(address)[1]
    return nsap.hex() if any(nsap) else ""
