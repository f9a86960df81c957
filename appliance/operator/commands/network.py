"""Commands for Ethernet links, routes and name resolution. A change is rolled back unless it is confirmed in time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings import parsing
from appliance.system.network import changes, report, syntax
from appliance.system.network.plan import ATM_LINK, Host, Link, Plan


def current_plan(context: CommandContext) -> Plan:
    return Plan.from_record(context.ask_system("plan"))


def change_plan(context: CommandContext, change: Callable[[Plan], Plan]) -> dict[str, object]:
    before = current_plan(context)
    context.ask_system("change_network", before=before.to_record(), after=change(before).to_record())
    return {"confirm_within_s": context.ask_system("trial")["confirm_within_s"]}


def brief_change(result: dict[str, Any]) -> str:
    if result["confirm_within_s"] is None:
        return "That is how it was last confirmed."
    return "Applied. Try it, then keep it with `network confirm`."


def _link_names(context: CommandContext) -> list[str]:
    return [link["link"] for link in context.ask_system("links") if link["link"] != ATM_LINK]


def _link(meaning: str, name: str = "name", metavar: str = "LINK", **options: Any) -> Any:
    return argument(name, meaning, metavar=metavar, type=checked(syntax.link_name), suggest=_link_names, **options)


_ADDRESSES = argument(
    "addresses",
    "any of 10.1.2.3/24, fd00::3/64, dhcp and dhcp6; or else none, or off",
    metavar="ADDRESS",
    nargs="*",
    type=checked(syntax.addressing),
    suggest=lambda context: (syntax.DHCP4, syntax.DHCP6, syntax.NO_ADDRESS, syntax.OFF),
)
_NETWORK = argument("network", "such as 10.5.0.0/16", metavar="NETWORK", type=checked(syntax.network))
_HOST_NAME = argument("name", "the host's name", metavar="NAME", type=checked(parsing.host_name))


def _brief(shown: dict[str, Any]) -> object:
    columns = ("link", "state", "speed", "mtu", "setting", "addresses")
    return {key: value for key, value in shown.items() if value not in (None, [])} | {
        "links": [{key: link[key] for key in columns} for link in shown["links"]]
    }


@command("network show", access=Access.READ, brief=_brief)
def network_show(context: CommandContext) -> dict[str, object]:
    """Show the links, addresses, routes and names."""
    plan, links = context.ask_system("plan"), context.ask_system("links")
    return {
        "hostname": plan["hostname"],
        "links": links,
        "gateways": [f"{gateway} on {link['link']}" for link in links for gateway in link["gateways"]],
        "routes": plan["routes"],
        "dns": report.name_servers() or plan["dns"],
        "search": plan["search"],
        "hosts": plan["hosts"],
        **context.ask_system("trial"),
    }


@command("network ports", access=Access.READ)
def network_ports(context: CommandContext) -> object:
    """Show each link's MAC address and counters."""
    columns = ("link", "mac", "state", "packets_in", "packets_out", "errors")
    return [{key: link[key] for key in columns} for link in context.ask_system("links")]


@command(
    "network set",
    _link("a port, bond or VLAN from `network show`"),
    _ADDRESSES,
    argument(
        "--gateway",
        "the default gateway, or none; once for IPv4 and once for IPv6",
        metavar="ADDR",
        action="append",
        type=checked(parsing.optional(parsing.ip_address)),
    ),
    argument("--mtu", "the largest packet, 576 to 9216", metavar="BYTES", type=checked(syntax.mtu)),
    argument(
        "--speed",
        ", ".join(syntax.SPEEDS),
        metavar="MODE",
        type=checked(syntax.speed),
        suggest=lambda context: syntax.SPEEDS,
    ),
    examples=["lan1 10.1.2.3/24 --gateway 10.1.2.1", "lan2 dhcp dhcp6", "lan1 --speed 100full"],
    brief=brief_change,
)
def network_set(
    context: CommandContext,
    name: str,
    addresses: list[str],
    gateway: list[str] | None,
    mtu: int | None,
    speed: str | None,
) -> object:
    """Set a link's addresses, gateway, MTU or speed. What is left out stays."""
    if not (addresses or gateway or mtu or speed):
        raise ApplianceError(f"say what to set, as in `network set {name} 10.1.2.3/24`")

    def change(plan: Plan) -> Plan:
        link = changes.existing(plan, name)
        link = changes.readdressed(link, addresses) if addresses else link
        link = replace(link, gateways=tuple(filter(None, gateway))) if gateway else link
        return plan.with_links(replace(link, mtu=mtu or link.mtu, speed=speed or link.speed))

    return change_plan(context, change)


@command(
    "network vlan",
    _link("the port or bond that carries it"),
    argument("number", "its tag, 1 to 4094", metavar="ID", type=checked(syntax.vlan_id)),
    _ADDRESSES,
    examples=["lan1 20 10.20.0.3/24"],
    brief=brief_change,
)
def network_vlan(context: CommandContext, name: str, number: int, addresses: list[str]) -> object:
    """Add a tagged VLAN, named as lan1.20 is. Without an address it asks DHCP."""
    return change_plan(context, lambda plan: changes.add_vlan(plan, name, number, addresses or Link().addresses))


@command(
    "network bond",
    _link("two or more; the first is preferred, and its addresses move to the bond", "ports", "PORT", nargs="+"),
    examples=["lan1 lan2"],
    brief=brief_change,
)
def network_bond(context: CommandContext, ports: list[str]) -> object:
    """Join ports in an active-backup bond."""
    return change_plan(context, lambda plan: changes.add_bond(plan, ports))


@command("network remove", _link("a VLAN or a bond"), examples=["lan1.20", "bond1"], brief=brief_change)
def network_remove(context: CommandContext, name: str) -> object:
    """Remove a VLAN or a bond. A bond's addresses go back to its first port."""
    return change_plan(context, lambda plan: changes.remove_link(plan, name))


@command(
    "network route add",
    _NETWORK,
    argument("gateway", "the router that reaches it", metavar="GATEWAY", type=checked(parsing.ip_address)),
    _link("needed only if that link has no fixed address", "--link"),
    examples=["10.5.0.0/16 10.1.2.254"],
    brief=brief_change,
)
def network_route_add(context: CommandContext, network: str, gateway: str, link: str | None) -> object:
    """Add a route, or replace the one to that network."""
    return change_plan(context, lambda plan: changes.add_route(plan, network, gateway, link))


@command("network route remove", _NETWORK, examples=["10.5.0.0/16"], brief=brief_change)
def network_route_remove(context: CommandContext, network: str) -> object:
    """Remove a route."""
    return change_plan(context, lambda plan: replace(plan, routes=changes.without(plan.routes, "network", network)))


@command(
    "network hostname",
    argument("name", "this machine's name", metavar="NAME", type=checked(syntax.hostname)),
    examples=["pacs-1"],
    brief=brief_change,
)
def network_hostname(context: CommandContext, name: str) -> object:
    """Set the host name."""
    return change_plan(context, lambda plan: replace(plan, hostname=name))


@command(
    "network dns",
    argument(
        "servers",
        "their addresses, or dhcp",
        metavar="SERVER",
        nargs="+",
        type=checked(syntax.servers(parsing.ip_address)),
    ),
    argument("--search", "domains to try after a short name, or none", metavar="LIST", type=parsing.words),
    examples=["10.1.0.53 10.1.0.54 --search example.org", "dhcp"],
    brief=brief_change,
)
def network_dns(context: CommandContext, servers: list[tuple[str, ...]], search: tuple[str, ...] | None) -> object:
    """Set the name servers."""
    dns = tuple(one for listed in servers for one in listed)
    return change_plan(context, lambda plan: replace(plan, dns=dns, search=plan.search if search is None else search))


@command(
    "network host add",
    _HOST_NAME,
    argument("address", "its address", metavar="ADDRESS", type=checked(parsing.ip_address)),
    examples=["ct1 10.1.2.20"],
    brief=brief_change,
)
def network_host_add(context: CommandContext, name: str, address: str) -> object:
    """Add a name to the local hosts table, or change its address."""
    return change_plan(
        context,
        lambda plan: replace(plan, hosts=(*(one for one in plan.hosts if one.name != name), Host(name, address))),
    )


@command("network host remove", _HOST_NAME, examples=["ct1"], brief=brief_change)
def network_host_remove(context: CommandContext, name: str) -> object:
    """Remove a name from the local hosts table."""
    return change_plan(context, lambda plan: replace(plan, hosts=changes.without(plan.hosts, "name", name)))


@command("network confirm")
def network_confirm(context: CommandContext) -> str:
    """Keep the changes that are on trial."""
    context.ask_system("confirm_network")
    return "Kept."


@command("network revert")
def network_revert(context: CommandContext) -> str:
    """Roll back the changes that are on trial."""
    context.ask_system("revert_network")
    return "Rolled back."
