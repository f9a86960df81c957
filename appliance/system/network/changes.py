"""Changes that touch several parts of a plan at once. Each returns a new plan, which is checked afterwards."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from appliance.errors import ApplianceError
from appliance.system.network.plan import ATM_LINK, Link, Plan, Route
from appliance.system.network.syntax import NO_ADDRESS

T = TypeVar("T")


def existing(plan: Plan, name: str) -> Link:
    if not plan.has_link(name):
        raise ApplianceError(f"there is no link {name}; `network show` lists them")
    return plan.link(name)


def without(entries: Sequence[T], key: str, value: str) -> tuple[T, ...]:
    kept = tuple(entry for entry in entries if getattr(entry, key) != value)
    if len(kept) == len(entries):
        known = ", ".join(getattr(entry, key) for entry in entries) or "none"
        raise ApplianceError(f"there is no entry for {value}; there are: {known}")
    return kept


def readdressed(link: Link, addresses: Sequence[str]) -> Link:
    """Return the link with new addresses, keeping only the gateways that they still reach."""
    link = replace(link, addresses=tuple(dict.fromkeys(addresses)))
    has_ipv6 = any(own.version == 6 for own in link.fixed)
    kept = (one for one in link.gateways if link.reaches(one) or (has_ipv6 and one.startswith("fe80:")))
    return replace(link, gateways=tuple(kept))


def add_vlan(plan: Plan, parent: str, number: int, addresses: Sequence[str]) -> Plan:
    name = f"{parent}.{number}"
    if plan.has_link(name):
        raise ApplianceError(f"{name} exists; change it with `network set {name}`")
    return plan.with_links(Link(name, tuple(addresses), mtu=existing(plan, parent).mtu))


def add_bond(plan: Plan, ports: Sequence[str]) -> Plan:
    """Add a bond of these ports. It takes the first one's addresses, VLANs and routes, so callers notice nothing."""
    name = next(f"bond{number}" for number in itertools.count(1) if not plan.has_link(f"bond{number}"))
    first, *others = members = [existing(plan, port) for port in ports]
    if taken := next((link for link in others if link.fixed), None):
        raise ApplianceError(
            f"{taken.name} has a fixed address; name it first, or run `network set {taken.name} {NO_ADDRESS}`"
        )
    bond = Link(name, first.addresses, first.gateways, first.mtu, members=tuple(ports))
    bare = (replace(link, addresses=(NO_ADDRESS,), gateways=()) for link in members)
    return _hand_over(plan.with_links(bond, *bare), first.name, name)


def remove_link(plan: Plan, name: str) -> Plan:
    link = existing(plan, name)
    if link.is_port:
        raise ApplianceError(f"{name} is a port; switch it off with `network set {name} off`")
    plan = replace(plan, links=tuple(other for other in plan.links if other is not link))
    if not link.members:
        return plan
    first, *others = (plan.link(member) for member in link.members)
    heir = replace(first, addresses=link.addresses, gateways=link.gateways, mtu=link.mtu)
    return _hand_over(plan.with_links(heir, *(Link(one.name, speed=one.speed) for one in others)), name, heir.name)


def add_route(plan: Plan, network: str, gateway: str, link: str | None) -> Plan:
    link = link or next((one.name for one in (*plan.links, plan.link(ATM_LINK)) if one.reaches(gateway)), None)
    if not link:
        raise ApplianceError(f"no fixed address reaches the gateway {gateway}; check it, or name the link with --link")
    others = (route for route in plan.routes if route.network != network)
    return replace(plan, routes=(*others, Route(network, gateway, link)))


def _hand_over(plan: Plan, old: str, new: str) -> Plan:
    """Move the VLANs and routes of one link to another."""
    vlans = {link.name: new + link.name.removeprefix(old) for link in plan.links if link.parent == old}
    moved = vlans | {old: new}
    return replace(
        plan,
        links=tuple(replace(link, name=vlans.get(link.name, link.name)) for link in plan.links),
        routes=tuple(replace(route, link=moved.get(route.link, route.link)) for route in plan.routes),
    )
