"""The preset host name and fixed address. Every other Ethernet port asks DHCP."""

import ipaddress
import json
import re
import socket
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.parsing import words
from appliance.system.programs import run, run_json

_NETWORKD_FILE = Path("/run/systemd/network/10-preset.network")


@dataclass(frozen=True)
class NetworkPreset:
    hostname: str = ""
    interface: str = ""  # A name or a MAC address; otherwise the first Ethernet port.
    address: str = ""
    gateway: str = ""
    dns: tuple[str, ...] = ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "NetworkPreset":
        servers = record.get("dns", ())
        texts = {key: str(record.get(key, "")).strip() for key in ("hostname", "interface", "address", "gateway")}
        preset = cls(
            **texts, dns=tuple(map(str, servers)) if isinstance(servers, list | tuple) else words(str(servers))
        )
        try:
            preset._check()
        except ValueError as error:
            raise ApplianceError(f"network: {error}") from None
        return preset

    def render(self, ports: Mapping[str, str]) -> str:
        """The file for systemd-networkd. `ports` gives each Ethernet port's MAC address by its name."""
        wanted = self.interface.lower().replace("-", ":")
        port = next((name for name, mac in sorted(ports.items()) if wanted in ("", name.lower(), mac)), None)
        if not port:
            known = ", ".join(f"{name} ({mac})" for name, mac in sorted(ports.items())) or "none"
            raise ApplianceError(f"network: there is no Ethernet port {self.interface}; this machine has {known}")
        lines = ["[Match]", f"Name={port}", "[Network]", f"Address={self.address}"]
        lines += [f"Gateway={self.gateway}"] if self.gateway else []
        return "\n".join([*lines, *(f"DNS={server}" for server in self.dns), ""])

    def _check(self) -> None:
        if self.hostname and not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,61}[A-Za-z0-9])?", self.hostname):
            raise ValueError(f"hostname '{self.hostname}' may hold only letters, digits, dots and hyphens")
        if not self.address:
            if self.interface or self.gateway or self.dns:
                raise ValueError("interface, gateway and dns need an address; leave them all out for DHCP")
            return
        if not re.fullmatch(r"[0-9A-Fa-f.:]+/[0-9]{1,3}", self.address):
            raise ValueError(f"address '{self.address}' must have the form 10.1.2.3/24")
        own = ipaddress.ip_interface(self.address)
        for other in filter(None, (self.gateway, *self.dns)):
            if "%" in str(ipaddress.ip_address(other)):
                raise ValueError(f"'{other}' must be an address without a zone")
        gateway = ipaddress.ip_address(self.gateway) if self.gateway else None
        if gateway and gateway not in own.network and not gateway.is_link_local:
            raise ValueError(f"gateway {gateway} is outside the network {own.network}")


def save(preset: NetworkPreset, file: Path) -> None:
    durable.write_file(file, json.dumps(asdict(preset)).encode())


def load(file: Path) -> NetworkPreset:
    return NetworkPreset.from_record(json.loads(file.read_bytes()) if file.exists() else {})


def apply(preset: NetworkPreset) -> None:
    """Put a preset into effect until the machine restarts."""
    if preset.address:
        content = preset.render(_ethernet_ports())
        _NETWORKD_FILE.parent.mkdir(exist_ok=True)
        _NETWORKD_FILE.write_text(content)
        # networkd reads it as a user of its own.
        _NETWORKD_FILE.parent.chmod(0o755)
        _NETWORKD_FILE.chmod(0o644)
        run("networkctl", "reload")
    if preset.hostname:
        socket.sethostname(preset.hostname)


def addresses() -> list[str]:
    links = run_json("ip", "-json", "address", "show", "scope", "global")
    return [f"{one['local']}/{one['prefixlen']}" for link in links for one in link["addr_info"] if one]


def listening() -> list[str]:
    """The TCP sockets that other machines could call, but for the firewall."""
    local = [line.split()[3] for line in run("ss", "--no-header", "--listening", "--tcp", "--numeric").splitlines()]
    return sorted(address for address in local if not address.startswith(("127.", "[::1]")))


def _ethernet_ports() -> dict[str, str]:
    # Early in a boot a port can still be missing, or have the name that udev is about to change.
    run("udevadm", "settle", "--timeout=60", ok=(0, 1))
    return {link["ifname"]: link["address"] for link in run_json("ip", "-json", "link") if link["link_type"] == "ether"}
