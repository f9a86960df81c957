"""Read and change the kernel's links, addresses and routes."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.network.ports import Port

with deferred_imports():
    import pyroute2

_SYSFS = Path("/sys/class/net")
_ARPHRD_ETHER = 1
_IFF_UP = 1
_IFA_F_TENTATIVE = 0x40
_MAIN_TABLE = 254


@dataclass(frozen=True)
class Device:
    name: str
    kind: str  # "port" for Ethernet hardware; otherwise "vlan", "bond" and so on.
    mac: str
    enabled: bool
    carrier: bool
    speed: str
    mtu: int
    addresses: tuple[str, ...]
    gateways: tuple[str, ...]
    standby: bool  # A bond's spare port.
    packets_in: int
    packets_out: int
    errors: int


def devices() -> dict[str, Device]:
    with _netlink() as route:
        links, addresses = list(route.get_links()), list(route.get_addr())
        routes = [one for family in (socket.AF_INET, socket.AF_INET6) for one in route.get_routes(family=family)]
    defaults = [one for one in routes if not one["dst_len"] and one["table"] == _MAIN_TABLE and one.get("RTA_GATEWAY")]
    usable = [one for one in addresses if not one["scope"] and not one["flags"] & _IFA_F_TENTATIVE]
    found = {}
    for link in links:
        name, index, counts = link.get("IFLA_IFNAME"), link["index"], link.get("IFLA_STATS64")
        kind = link.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) or ""
        is_port = link["ifi_type"] == _ARPHRD_ETHER and not kind and (_SYSFS / name / "device").exists()
        own = (one for one in usable if one["index"] == index)
        found[name] = Device(
            name=name,
            kind="port" if is_port else kind,
            mac=link.get("IFLA_PERM_ADDRESS") or link.get("IFLA_ADDRESS") or "",
            enabled=bool(link["flags"] & _IFF_UP),
            carrier=bool(link["flags"] & _IFF_UP and link.get("IFLA_CARRIER")),
            speed=_speed(name),
            mtu=link.get("IFLA_MTU"),
            addresses=tuple(f"{one.get('IFA_LOCAL') or one.get('IFA_ADDRESS')}/{one['prefixlen']}" for one in own),
            gateways=tuple(one.get("RTA_GATEWAY") for one in defaults if one.get("RTA_OIF") == index),
            standby=_attribute(name, "bonding_slave/state") == "backup",
            packets_in=counts["rx_packets"],
            packets_out=counts["tx_packets"],
            errors=counts["rx_errors"] + counts["tx_errors"],
        )
    return found


def ports() -> list[Port]:
    return [
        Port(device.mac, f"{(_SYSFS / name / 'device').resolve()}#{_attribute(name, 'dev_port')}", name)
        for name, device in devices().items()
        if device.kind == "port"
    ]


def addresses() -> list[str]:
    return [address for device in devices().values() for address in device.addresses]


def largest_mtu(name: str) -> int:
    with _netlink() as route:
        return int(route.link("get", ifname=name)[0].get("IFLA_MAX_MTU") or 65535)


def listening() -> list[str]:
    """The TCP sockets that other machines could call, but for the firewall."""
    local = [line.split()[3] for line in run("ss", "--no-header", "--listening", "--tcp", "--numeric").splitlines()]
    return sorted(address for address in local if not address.startswith(("127.", "[::1]")))


def delete(name: str) -> None:
    with _netlink() as route:
        for index in route.link_lookup(ifname=name):
            route.link("del", index=index)


def bring_up(name: str, address: str, mtu: int, routes: dict[str, str]) -> None:
    """Give a link that networkd does not manage one address, and gateways by network."""
    ip, _, length = address.partition("/")
    with _netlink() as route:
        (index,) = route.link_lookup(ifname=name)
        route.addr("replace", index=index, address=ip, prefixlen=int(length))
        route.link("set", index=index, mtu=mtu, state="up")
        for network, gateway in routes.items():
            route.route("replace", dst=network, gateway=gateway, oif=index)


def take_down(name: str) -> None:
    with _netlink() as route:
        for index in route.link_lookup(ifname=name):
            route.link("set", index=index, state="down")
            route.flush_addr(index=index)


def _speed(name: str) -> str:
    megabits, duplex = _attribute(name, "speed"), _attribute(name, "duplex")
    return megabits + duplex if megabits.isdecimal() and duplex in ("half", "full") else ""


def _attribute(name: str, attribute: str) -> str:
    try:
        return (_SYSFS / name / attribute).read_text().strip()
    except OSError:  # Also while the link is down.
        return ""


@contextmanager
def _netlink() -> Iterator[Any]:
    try:
        with pyroute2.IPRoute(groups=0) as route:
            yield route
    except pyroute2.NetlinkError as error:
        raise ApplianceError(f"the kernel refuses that: {error.args[-1]}") from None
