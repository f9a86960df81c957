"""Open listening sockets, and format network addresses."""

import errno
import ipaddress
import socket

from appliance.errors import ApplianceError
from appliance.settings import ports

DEFAULT_PORTS = ports.DEFAULT_PORTS
_BACKLOG = 256


def listen(bind: str | None, port: int, choice: str = "--port") -> list[socket.socket]:
    """Listen on every address that `bind` stands for, or without it on all, IPv4 and IPv6.

    `choice` names the option or setting that gave the port, for error messages.
    """
    try:
        if bind is None:
            both = socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if both else socket.AF_INET
            return [socket.create_server(("", port), family=family, backlog=_BACKLOG, dualstack_ipv6=both)]
        found = dict.fromkeys(
            socket.getaddrinfo(bind.strip("[]"), port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        )
        return [
            socket.create_server(address, family=family, backlog=_BACKLOG, dualstack_ipv6=address[0] == "::")
            for family, _, _, _, address in found
        ]
    except (socket.gaierror, UnicodeError):
        raise ApplianceError(f"cannot listen on {bind}: it is not an address or a known name") from None
    except OSError as error:
        cures = {
            errno.EACCES: f"ports below 1024 need root or CAP_NET_BIND_SERVICE; grant that, or use {choice} 11112",
            errno.EADDRINUSE: f"another program uses it; stop that, or choose another with {choice}",
            errno.EADDRNOTAVAIL: f"{bind} is not an address of this machine; choose another with --bind",
        }
        raise ApplianceError(f"cannot listen on port {port}: {cures.get(error.errno or 0, error.strerror)}") from None


def plain_address(host: str) -> str:
    """A peer's address without the IPv6 wrapping of IPv4, and without a zone."""
    address = ipaddress.ip_address(host.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address)


def describe(host: str, port: int | None) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
