"""The kernel's side of Classical IP: its link, its requests for a circuit, and the circuits' sockets.

The numbers and layouts are those of linux/atm.h, linux/atmarp.h and linux/atmclip.h on x86-64.
"""

import ctypes
import fcntl
import os
import socket
import struct

AF_ATMPVC, AF_ATMSVC = 8, 20
PVC_ADDRESS = struct.Struct("H2xhhi")  # The family, adapter, VPI and VCI.
MTU = 9180

_SOL_ATM, _SO_ATMQOS = 264, 0x42020054
_SIOCMKCLIP, _ATMARPD_CTRL, _ATMARP_MKIP, _ATMARP_SETENTRY = 0x61E0, 0x61E1, 0x61E2, 0x61E3
_CONTROL_MESSAGE = struct.Struct("ii4s")  # Its type, the link's number and an IP address.
_ACT_NEED = 1
_LLC_SNAP_ARP = bytes.fromhex("aaaa03 000000 0806")
_TRAFFIC = struct.Struct("B19xi16x")  # Its class and its largest frame.
_NO_TRAFFIC, _UBR, _ANY_CLASS = 0, 1, 5
_AAL5 = struct.pack("B3x", 5)

# Each is a struct atm_qos: the traffic out, the traffic in, and the adaptation layer.
UBR = _TRAFFIC.pack(_UBR, MTU + len(_LLC_SNAP_ARP)) * 2 + _AAL5
ANY_QOS = _TRAFFIC.pack(_ANY_CLASS, 0) * 2 + _AAL5


def is_two_way(qos: bytes) -> bool:
    return _NO_TRAFFIC not in (qos[0], qos[_TRAFFIC.size])


def create_link() -> None:
    """Make the link atm0, which stays until the next boot."""
    with socket.socket(AF_ATMPVC, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCMKCLIP, 0)


class Channel:
    """An open virtual channel. The kernel takes its IP packets, and leaves ATMARP to us."""

    def __init__(self, circuit: str, qos: bytes, idle_timeout_s: int) -> None:
        """Open ADAPTER.VPI.VCI. The kernel ends it when it has carried no IP for that long, unless that is 0."""
        self._socket = socket.socket(AF_ATMPVC, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._socket.setsockopt(_SOL_ATM, _SO_ATMQOS, qos)
            # Python knows no ATM addresses.
            address = PVC_ADDRESS.pack(AF_ATMPVC, *map(int, circuit.split(".")))
            if ctypes.CDLL(None, use_errno=True).connect(self.fileno(), address, len(address)):
                raise OSError(code := ctypes.get_errno(), os.strerror(code))
            fcntl.ioctl(self, _ATMARP_MKIP, idle_timeout_s)
        except OSError:
            self.close()
            raise

    def fileno(self) -> int:
        return self._socket.fileno()

    def carry(self, ip: str) -> None:
        """Have the kernel send the packets for this address here. Ask `Link.reaches` first."""
        fcntl.ioctl(self, _ATMARP_SETENTRY, struct.unpack("i", socket.inet_aton(ip))[0])

    def send(self, atmarp: bytes) -> None:
        self._socket.send(_LLC_SNAP_ARP + atmarp)

    def receive(self) -> bytes:
        """Return an ATMARP packet, or nothing if the channel has ended: it was idle, or its adapter has gone."""
        return self._socket.recv(1024)

    def close(self) -> None:
        self._socket.close()


class Link:
    """The link atm0, which has this IP address. One process at a time can serve it."""

    def __init__(self, own_ip: str) -> None:
        self._own_ip = own_ip
        self._socket = socket.socket(AF_ATMSVC, socket.SOCK_DGRAM)
        fcntl.ioctl(self, _ATMARPD_CTRL, 0)

    def fileno(self) -> int:
        return self._socket.fileno()

    def needed_address(self) -> str:
        """Read one message of the kernel's. Return the address that it needs a circuit to, if that is what it says."""
        kind, _, ip = _CONTROL_MESSAGE.unpack(self._socket.recv(_CONTROL_MESSAGE.size))
        return socket.inet_ntoa(ip) if kind == _ACT_NEED else ""

    def open(self, circuit: str, qos: bytes, idle_timeout_s: int) -> Channel:
        return Channel(circuit, qos, idle_timeout_s)

    def reaches(self, ip: str) -> bool:
        """Whether the route to another host goes out here. The kernel would tie a channel to any link's neighbour."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            return not probe.connect_ex((ip, 9)) and ip != probe.getsockname()[0] == self._own_ip  # Sends nothing.
