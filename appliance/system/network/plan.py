"""Define and validate the plan: all that a site can set about the network and the time."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface, ip_network
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.parsing import optional
from appliance.system.network import syntax
from appliance.system.network.syntax import AUTO, DHCP4, DHCP6, NO_ADDRESS, OFF

ATM_LINK = "atm0"
DEFAULT_MTU = 1500
MAX_ENTRIES = 256  # In any one list.
_MIN_IPV6_MTU = 1280


def _one(parse: Callable[[str], object], default: object = "") -> Any:
    return field(default=default, metadata={"read": lambda value: parse(str(value))})


def _many(parse: Callable[[str], object], default: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"read": lambda values: tuple(parse(str(one)) for one in _listed(values))})


def _records(kind: type) -> Any:
    return field(default=(), metadata={"read": lambda rows: tuple(_read(kind, row) for row in _listed(rows))})


@dataclass(frozen=True)
class Link:
    """A port (lan1), a bond of ports (bond1), or a VLAN on either (lan1.20)."""

    name: str = _one(syntax.link_name)
    addresses: tuple[str, ...] = _many(syntax.addressing, (DHCP4, DHCP6))
    gateways: tuple[str, ...] = _many(parsing.ip_address)
    mtu: int = _one(syntax.mtu, DEFAULT_MTU)
    speed: str = _one(syntax.speed, AUTO)
    members: tuple[str, ...] = _many(syntax.link_name)  # The first is preferred.

    @property
    def parent(self) -> str | None:
        return self.name.partition(".")[0] if "." in self.name else None

    @property
    def is_port(self) -> bool:
        return self.name.startswith("lan") and not self.parent

    @property
    def fixed(self) -> list[IPv4Interface | IPv6Interface]:
        return [ip_interface(address) for address in self.addresses if "/" in address]

    def reaches(self, address: str) -> bool:
        return any(ip_address(address) in own.network for own in self.fixed)


@dataclass(frozen=True)
class Route:
    network: str = _one(syntax.network)
    gateway: str = _one(parsing.ip_address)
    link: str = _one(lambda text: text if text == ATM_LINK else syntax.link_name(text))


@dataclass(frozen=True)
class Host:
    name: str = _one(parsing.host_name)
    address: str = _one(parsing.ip_address)


@dataclass(frozen=True)
class Pvc:
    peer: str = _one(parsing.ip_address)
    circuit: str = _one(syntax.circuit)


@dataclass(frozen=True)
class Atm:
    """The settings of Classical IP over ATM (RFC 1577).

    It is off while there is no address. It uses only PVCs unless it has an ATMARP server or is the network side.
    """

    address: str = _one(optional(syntax.own_address))
    pvcs: tuple[Pvc, ...] = _records(Pvc)
    arp_server: str = _one(optional(syntax.atm_address))
    arp_server_ip: str = _one(optional(parsing.ip_address))
    own_atm_address: str = _one(optional(syntax.atm_address))  # Otherwise ILMI asks the switch.
    is_network_side: bool = _one(parsing.switch, False)  # On a direct fibre: the switch, and the ATMARP server too.

    @property
    def is_switched(self) -> bool:
        return bool(self.arp_server) or self.is_network_side


@dataclass(frozen=True)
class Plan:
    """All the network and time settings of the machine. A port that is not among the links uses DHCP."""

    hostname: str = _one(syntax.hostname, "appliance")
    links: tuple[Link, ...] = _records(Link)
    routes: tuple[Route, ...] = _records(Route)
    dns: tuple[str, ...] = _many(parsing.ip_address)
    search: tuple[str, ...] = _many(parsing.host_name)
    hosts: tuple[Host, ...] = _records(Host)
    ntp: tuple[str, ...] = _many(parsing.host)
    time_zone: str = _one(syntax.time_zone, "UTC")
    atm: Atm = field(default=Atm(), metadata={"read": lambda record: _read(Atm, record)})
    ntp_broadcast: bool = _one(parsing.switch, False)

    @classmethod
    def from_record(cls, record: object) -> "Plan":
        """Check every value and every rule. All plans come this way before they are applied."""
        try:
            plan: Plan = _read(cls, record)
            plan._check()
        except ValueError as error:
            raise ApplianceError(str(error)) from None
        return plan

    def to_record(self) -> dict[str, Any]:
        return asdict(self)

    def link(self, name: str) -> Link:
        if name == ATM_LINK:
            return Link(name, (self.atm.address or OFF,))
        return next((link for link in self.links if link.name == name), Link(name))

    def has_link(self, name: str) -> bool:
        return Link(name).is_port or any(link.name == name for link in self.links)

    def with_links(self, *changed: Link) -> "Plan":
        links = {link.name: link for link in (*self.links, *changed)}.values()
        return replace(self, links=tuple(link for link in links if not link.is_port or link != Link(link.name)))

    def bond_of(self, port: str) -> Link | None:
        return next((link for link in self.links if port in link.members), None)

    def ports(self) -> set[str]:
        """The ports that the plan relies on."""
        names = [name for link in self.links for name in (link.name, link.parent, *link.members) if name]
        return {name for name in (*names, *(route.link for route in self.routes)) if Link(name).is_port}

    def check_ports(self, known: Collection[str]) -> None:
        if unknown := sorted(self.ports().difference(known)):
            raise ApplianceError(f"there is no port {unknown[0]}; this machine has {', '.join(known) or 'none'}")

    def _check(self) -> None:
        _unique("link", (link.name for link in self.links))
        _unique("port in a bond", (name for link in self.links for name in link.members))
        _unique("route to", (route.network for route in self.routes))
        _unique("address", (str(own.ip) for link in (*self.links, self.link(ATM_LINK)) for own in link.fixed))
        for version in (4, 6):
            owners = [link.name for link in self.links for one in link.gateways if ip_address(one).version == version]
            if len(owners) > 1:
                raise ValueError(
                    f"{' and '.join(owners)} would each give an IPv{version} default gateway; "
                    "take one away with `--gateway none`, or use `network route add`"
                )
        for link in self.links:
            self._check_link(link)
        for route in self.routes:
            self._check_route(route)
        self._check_atm()

    def _check_link(self, link: Link) -> None:
        if not link.addresses or (len(link.addresses) > 1 and {NO_ADDRESS, OFF} & set(link.addresses)):
            raise ValueError(f"{link.name} needs addresses, or else {NO_ADDRESS} or {OFF} alone")
        for gateway in link.gateways:
            _check_gateway(link, gateway)
        if link.speed != AUTO and not link.is_port:
            raise ValueError(f"{link.name} has no speed of its own; set that on the port")
        if link.mtu < _MIN_IPV6_MTU and any(":" in one or one == DHCP6 for one in link.addresses):
            raise ValueError(f"IPv6 on {link.name} needs an MTU of at least {_MIN_IPV6_MTU}")
        is_bond = not link.is_port and not link.parent
        if (len(link.members) < 2) if is_bond else link.members:
            raise ValueError(f"{link.name}: a bond, and nothing else, has two ports or more")
        for member in link.members:
            if not Link(member).is_port:
                raise ValueError(f"{member} is not a port, and cannot be part of {link.name}")
            if self.link(member).addresses != (NO_ADDRESS,):
                raise ValueError(f"{member} is part of {link.name}; give the address to {link.name}")
        if link.parent:
            parent = self.link(link.parent)
            if not self.has_link(parent.name) or self.bond_of(parent.name) or OFF in parent.addresses:
                raise ValueError(f"{link.name} needs {parent.name}, switched on and not part of a bond")
            if link.mtu > parent.mtu:
                raise ValueError(f"the MTU of {link.name}, {link.mtu}, is more than {parent.name}'s {parent.mtu}")

    def _check_route(self, route: Route) -> None:
        link = self.link(route.link)
        if ip_network(route.network).version != ip_address(route.gateway).version:
            raise ValueError(f"the route to {route.network} and its gateway must both be IPv4, or both IPv6")
        if {NO_ADDRESS, OFF} & set(link.addresses) or not (self.has_link(link.name) or link.name == ATM_LINK):
            raise ValueError(f"the route to {route.network} needs an address on {link.name}; remove the route first")
        if (DHCP6 if ":" in route.gateway else DHCP4) not in link.addresses:
            _check_gateway(link, route.gateway)

    def _check_atm(self) -> None:
        atm = self.atm
        if not atm.address and atm != Atm():
            raise ValueError("ATM needs an address first: `atm set 10.9.0.1/24`")
        if ":" in atm.address:
            raise ValueError("Classical IP over ATM carries only IPv4")
        if bool(atm.arp_server) != bool(atm.arp_server_ip):
            raise ValueError("an ATMARP server has both an IP address and an ATM address")
        if atm.is_network_side and (atm.arp_server or not atm.own_atm_address):
            raise ValueError("the network side of a direct fibre has its own ATM address, and no other ATMARP server")
        _unique("peer", (pvc.peer for pvc in atm.pvcs))
        _unique("circuit", (pvc.circuit for pvc in atm.pvcs))
        for peer in filter(None, (atm.arp_server_ip, *(pvc.peer for pvc in atm.pvcs))):
            own = ip_interface(atm.address)
            if ip_address(peer) not in own.network or ip_address(peer) == own.ip:
                raise ValueError(f"the peer {peer} must be another address in the ATM network {own.network}")


def _check_gateway(link: Link, gateway: str) -> None:
    address = ip_address(gateway)
    if any(address == own.ip for own in link.fixed):
        raise ValueError(f"gateway {gateway} is this machine's own address")
    networks = [str(own.network) for own in link.fixed if own.version == address.version]
    if not networks:
        raise ValueError(f"gateway {gateway} needs a fixed IPv{address.version} address on {link.name}")
    if not link.reaches(gateway) and not (address.version == 6 and address.is_link_local):
        raise ValueError(f"gateway {gateway} is outside the network {' and '.join(networks)} of {link.name}")


def _unique(kind: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"the {kind} {name} would appear twice")


def _listed(values: object) -> Iterable[object]:
    if not isinstance(values, list | tuple) or len(values) > MAX_ENTRIES:
        raise ValueError(f"expected a list of at most {MAX_ENTRIES}")
    return values


def _read(kind: type, record: object) -> Any:
    """Build a dataclass of this kind from a record, checking each value.

    Entries that a later version wrote are ignored, so that a rollback keeps its network.
    """
    if not isinstance(record, Mapping):
        raise ValueError("expected names with values")
    values = {}
    for one in fields(kind):
        value = record.get(one.name, asdict(one.default) if isinstance(one.default, Atm) else one.default)
        try:
            values[one.name] = one.metadata["read"](value)
        except ValueError as error:
            shown = f" '{value}'" if isinstance(value, str | int) else ""
            raise ValueError(f"{one.name}{shown}: {error}") from None
    return kind(**values)
