"""Report each link's planned settings beside its actual state in the kernel."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from appliance.system.network import kernel
from appliance.system.network.kernel import Device
from appliance.system.network.plan import ATM_LINK, Link, Plan
from appliance.system.network.ports import Port
from appliance.system.network.syntax import AUTO, OFF

_RESOLVER_STATE = Path("/run/systemd/resolve/resolv.conf")


class LinkState(StrEnum):
    UP = "up"
    STANDBY = "standby"
    NO_CARRIER = "no carrier"
    OFF = "off"
    MISSING = "missing"


@dataclass(frozen=True)
class LinkReport:
    link: str
    state: LinkState
    addresses: tuple[str, ...]
    gateways: tuple[str, ...]
    setting: tuple[str, ...]
    planned: bool  # Otherwise it only asks DHCP, as every spare port does.
    speed: str = ""
    mtu: int | None = None
    mac: str = ""
    packets_in: int = 0
    packets_out: int = 0
    errors: int = 0


def links(plan: Plan, ports: Mapping[str, Port]) -> list[LinkReport]:
    devices, relied_on = kernel.devices(), plan.ports()
    names = {name: port.device for name, port in ports.items() if port.device or name in relied_on}
    names |= {link.name: link.name for link in plan.links if not link.is_port}
    if plan.atm.address:
        names[ATM_LINK] = ATM_LINK
    return [
        _report(plan, plan.link(name), devices.get(device), name in relied_on or name not in ports)
        for name, device in names.items()
    ]


def host_links() -> list[LinkReport]:
    """Report the links of an ordinary host, whose network we do not manage."""
    wanted = (device for device in kernel.devices().values() if device.kind == "port" or device.addresses)
    return [_report(Plan(), Link(one.name, () if one.enabled else (OFF,)), one, planned=False) for one in wanted]


def name_servers() -> list[str]:
    """Return the DNS servers in use, whether from the plan or from DHCP."""
    lines = _RESOLVER_STATE.read_text().splitlines() if _RESOLVER_STATE.exists() else []
    return [line.split()[1] for line in lines if line.startswith("nameserver ")]


def _report(plan: Plan, link: Link, device: Device | None, planned: bool) -> LinkReport:
    bond = plan.bond_of(link.name)
    setting = (f"in {bond.name}",) if bond else tuple(dict.fromkeys("fixed" if "/" in a else a for a in link.addresses))
    setting += (link.speed,) if link.speed != AUTO else ()
    if OFF in link.addresses:
        state = LinkState.OFF
    elif not device:
        state = LinkState.MISSING
    else:
        state = (LinkState.STANDBY if device.standby else LinkState.UP) if device.carrier else LinkState.NO_CARRIER
    if not device:
        return LinkReport(link.name, state, (), (), setting, planned)
    counts = (device.packets_in, device.packets_out, device.errors)
    return LinkReport(
        link.name,
        state,
        device.addresses,
        device.gateways,
        setting,
        planned,
        device.speed,
        device.mtu,
        device.mac,
        *counts,
    )
