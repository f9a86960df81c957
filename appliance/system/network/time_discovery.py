"""Find time servers by broadcast, as in the Find NTP Servers transaction of PS3.15. It runs as a service of its own.

It asks on each IPv4 network, and listens for the servers that announce themselves. It takes no time from a packet:
`system` gives the addresses to timesyncd, which asks them as it asks any server.
"""

import logging
import os
import select
import socket
import struct
import time
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path

from appliance.deferred import deferred_imports

with deferred_imports():
    import psutil

log = logging.getLogger(__name__)

PORT = 123
MAX_SERVERS = 4
FOUND_FILE = Path("/run/appliance-time-discovery/servers")  # Its folder goes when the service ends.

_SEARCH_EVERY_S, _CHECK_EVERY_S = 16, 1024  # While no server is known, and while one is.
_FORGET_AFTER_S = 3 * _CHECK_EVERY_S
# RFC 5905 section 7.3: the leap indicator, version and mode in one byte; the stratum; the origin and transmit times.
_PACKET = struct.Struct(">BB22x8s8x8s")
_VERSION, _CLIENT, _SERVER, _BROADCAST = 4, 3, 4, 5
_UNSYNCHRONISED = 3


def found_servers(file: Path = FOUND_FILE) -> tuple[str, ...]:
    """Return the servers that the service knows, the first found first."""
    try:
        return tuple(str(IPv4Address(word)) for word in file.read_text().split()[:MAX_SERVERS])
    except (FileNotFoundError, ValueError):
        return ()


class Discovery:
    def __init__(self, sock: socket.socket, file: Path = FOUND_FILE) -> None:
        self._socket, self._file = sock, file
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._nonce = os.urandom(8)  # Sent as our time, which an answer repeats.
        self._heard_at: dict[str, float] = {}

    def run(self) -> None:
        while True:
            self.forget(before=time.monotonic() - _FORGET_AFTER_S)
            self.ask()
            asked_at = time.monotonic()
            while (left_s := asked_at + self._interval_s() - time.monotonic()) > 0:
                if select.select([self._socket], [], [], left_s)[0]:
                    self.receive()

    def ask(self) -> None:
        request = _PACKET.pack(_VERSION << 3 | _CLIENT, 0, b"", self._nonce)
        for network in {own.network for own in _own_addresses()}:
            with suppress(OSError):  # The link is down.
                self._socket.sendto(request, (str(network.broadcast_address), PORT))

    def receive(self) -> None:
        """Read one packet, and note its sender if that is a synchronised server on one of our networks."""
        packet, (sender, _) = self._socket.recvfrom(_PACKET.size)
        if not self._is_from_a_server(packet) or not any(
            IPv4Address(sender) in one.network for one in _own_addresses()
        ):
            return
        is_new = sender not in self._heard_at
        if not is_new or len(self._heard_at) < MAX_SERVERS:
            self._heard_at[sender] = time.monotonic()
            if is_new:
                log.info("found the time server %s", sender)
                self._publish()

    def forget(self, before: float) -> None:
        for server in [server for server, heard_at in self._heard_at.items() if heard_at < before]:
            log.info("the time server %s has gone", server)
            del self._heard_at[server]
            self._publish()

    def _interval_s(self) -> int:
        return _CHECK_EVERY_S if self._heard_at else _SEARCH_EVERY_S

    def _is_from_a_server(self, packet: bytes) -> bool:
        if len(packet) < _PACKET.size:
            return False
        flags, stratum, origin, _ = _PACKET.unpack(packet)
        leap, mode = flags >> 6, flags & 7
        is_wanted = mode == _BROADCAST or (mode == _SERVER and origin == self._nonce)
        return bool(is_wanted and leap != _UNSYNCHRONISED and 1 <= stratum <= 15)

    def _publish(self) -> None:
        staged = self._file.with_suffix(".new")
        staged.write_text("".join(f"{server}\n" for server in self._heard_at))
        staged.rename(self._file)


def _own_addresses() -> list[IPv4Interface]:
    """Our IPv4 addresses on the links that can broadcast."""
    every = (one for link in psutil.net_if_addrs().values() for one in link)
    return [
        IPv4Interface((one.address, one.netmask)) for one in every if one.family == socket.AF_INET and one.broadcast
    ]


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("", PORT))
        Discovery(listener).run()
