"""Find out whether a kernel completes calls on its SVC sockets, while an atmsigd is attached to that kernel.

The first release offered this. The appliance does not use it, since `clip` needs no such socket.

Recent kernels refuse any answer that concerns a socket which is not yet connected. A blocking call then sleeps until
the next boot, and so does closing the socket while the daemon runs. So this calls without blocking, prints the outcome,
and holds the socket until its input ends: the caller stops the daemon first.
"""

import ctypes
import errno
import select
import socket
import struct
import sys

ANSWERED, SILENT = "answered", "silent"
TIMEOUT_S = 15  # The daemon gives up on a silent switch after 8 s (Q.2931, twice T303).

# From linux/atm.h, for x86-64.
_AF_ATMSVC, _SOL_ATM, _SO_ATMQOS = 20, 264, 0x42020054
_UBR_OF_9188_BYTES = struct.pack("B19xi16x", 1, 9188)
_QOS = _UBR_OF_9188_BYTES * 2 + struct.pack("B3x", 5)  # Each direction, and AAL5.


def call(sock: socket.socket, atm_address: str) -> str:
    sock.setsockopt(_SOL_ATM, _SO_ATMQOS, _QOS)
    address = struct.pack("H2x20s20x", _AF_ATMSVC, bytes.fromhex(atm_address))
    if ctypes.CDLL(None, use_errno=True).connect(sock.fileno(), address, len(address)):
        if (code := ctypes.get_errno()) != errno.EINPROGRESS:
            return errno.errorcode[code]
        if not any(select.select([], [sock], [sock], TIMEOUT_S)):
            return SILENT
    return ANSWERED  # Also if the answer is no.


if __name__ == "__main__":
    with socket.socket(_AF_ATMSVC, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as probe:
        print(call(probe, sys.argv[1]), flush=True)
        sys.stdin.read()
