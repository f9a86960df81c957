"""Render a plan as the files that systemd's network, name and time daemons read. Paths are below /run."""

from collections.abc import Iterable, Iterator, Mapping

from appliance.system.network.plan import Link, Plan
from appliance.system.network.ports import Port
from appliance.system.network.syntax import DHCP4, DHCP6, NO_ADDRESS, OFF

NETWORKD_PATTERN = "systemd/network/10-site-*"
RESOLVER_FILE = "systemd/resolved.conf.d/site.conf"
NTP_FILE = "systemd/timesyncd.conf.d/site.conf"
OTHER_PORTS_FILE = "systemd/network/80-dhcp.network.d/site.conf"
HOSTS_FILE = "appliance-network/hosts"

_DHCP_MODES = {(False, False): "no", (True, False): "ipv4", (False, True): "ipv6", (True, True): "yes"}
# resolved keeps .local for multicast DNS unless a link claims it, and that claim alone would end its other look-ups.
_ASK_FOR_LOCAL_TOO = ("Domains=~local", "DNSDefaultRoute=yes")
# Otherwise the servers from DHCP would still be asked for .local and for DHCP's own domain.
_NO_OFFERED_DNS = ("[DHCPv4]", "UseDNS=no", "[DHCPv6]", "UseDNS=no", "[IPv6AcceptRA]", "UseDNS=no")


def link_files(plan: Plan, ports: Mapping[str, Port]) -> dict[str, str]:
    files = {}
    for name in sorted(plan.ports().intersection(ports) | {link.name for link in plan.links if not link.is_port}):
        link, stem = plan.link(name), NETWORKD_PATTERN.replace("*", name)
        files[f"{stem}.network"] = _text(_network(plan, link, ports))
        if not link.is_port:
            files[f"{stem}.netdev"] = _text(_netdev(link, ports))
    return files


def other_ports_file(plan: Plan) -> str:
    """Render what is added to 80-dhcp.network, which serves the ports that the plan does not mention."""
    return _text(_NO_OFFERED_DNS) if plan.dns else ""


def resolver_file(plan: Plan) -> str:
    # The domain ~. has these servers asked for every name, those under .local too.
    domains = (*plan.search, "~.") if plan.dns else plan.search
    return _text(["[Resolve]", f"DNS={' '.join(plan.dns)}", f"Domains={' '.join(domains)}"]) if domains else ""


def ntp_file(plan: Plan, found: Iterable[str] = ()) -> str:
    """timesyncd tries the plan's servers, then those `found` by broadcast, and then those from DHCP."""
    servers = dict.fromkeys((*plan.ntp, *(found if plan.ntp_broadcast else ())))
    return _text(["[Time]", f"NTP={' '.join(servers)}"]) if servers else ""


def hosts_file(plan: Plan) -> str:
    own = ["127.0.0.1 localhost", "::1 localhost", f"127.0.1.1 {plan.hostname}"]
    return _text([*(f"{host.address} {host.name}" for host in plan.hosts), *own])


def _network(plan: Plan, link: Link, ports: Mapping[str, Port]) -> Iterator[str]:
    bond = plan.bond_of(link.name)
    yield "[Match]"
    yield from ([f"PermanentMACAddress={ports[link.name].mac}", "Kind=!*"] if link.is_port else [f"Name={link.name}"])
    yield from ("[Link]", f"MTUBytes={(bond or link).mtu}")
    if OFF in link.addresses:
        yield "ActivationPolicy=down"
    yield from ("[Network]", f"DHCP={_DHCP_MODES[DHCP4 in link.addresses, DHCP6 in link.addresses]}")
    yield f"IPv6AcceptRA={'yes' if DHCP6 in link.addresses else 'no'}"
    if is_offered := {DHCP4, DHCP6} & set(link.addresses):
        yield from _ASK_FOR_LOCAL_TOO
    if {NO_ADDRESS, OFF} & set(link.addresses):
        yield "LinkLocalAddressing=no"
    if bond:
        yield from (f"Bond={bond.name}", f"PrimarySlave={'yes' if bond.members[0] == link.name else 'no'}")
    yield from (f"VLAN={other.name}" for other in plan.links if other.parent == link.name)
    yield from (f"Address={address}" for address in link.fixed)
    for gateway in link.gateways:
        yield from ("[Route]", f"Gateway={gateway}", "Metric=100")  # Before any from DHCP.
    for route in plan.routes:
        if route.link == link.name:
            yield from ("[Route]", f"Destination={route.network}", f"Gateway={route.gateway}", "GatewayOnLink=yes")
    # As in 80-dhcp.network, which serves the ports that the plan does not mention.
    yield from ("[DHCPv4]", "ClientIdentifier=mac", "UseDomains=yes")
    if is_offered and plan.dns:
        yield from _NO_OFFERED_DNS


def _netdev(link: Link, ports: Mapping[str, Port]) -> Iterator[str]:
    yield from ("[NetDev]", f"Name={link.name}")
    if link.parent:
        yield from ("Kind=vlan", "[VLAN]", f"Id={link.name.partition('.')[2]}")
        return
    if first := ports.get(link.members[0]):
        yield f"MACAddress={first.mac}"  # So that a DHCP reservation still holds.
    yield from ("Kind=bond", "[Bond]", "Mode=active-backup", "MIIMonitorSec=200ms")


def _text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
