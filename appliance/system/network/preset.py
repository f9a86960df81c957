"""The [network] section of a provisioning file: one fixed address, names and time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings.parsing import words
from appliance.system.network.plan import Link, Plan
from appliance.system.network.ports import Port


@dataclass(frozen=True)
class NetworkPreset:
    hostname: str = ""
    interface: str = ""  # A name or a MAC address; otherwise lan1.
    address: str = ""
    gateway: str = ""
    dns: tuple[str, ...] = ()
    ntp: tuple[str, ...] = ()
    time_zone: str = ""

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "NetworkPreset":
        values: dict[str, Any] = {key: str(value).strip() for key, value in record.items()}
        for key in {"dns", "ntp"} & record.keys():
            values[key] = tuple(map(str, record[key])) if isinstance(record[key], list | tuple) else words(values[key])
        preset = cls(**values)
        if not preset.address and (preset.interface or preset.gateway):
            raise ApplianceError("network: interface and gateway need an address; leave them all out for DHCP")
        preset._on("lan1")
        return preset

    def plan(self, ports: Mapping[str, Port]) -> Plan:
        wanted = self.interface.lower().replace("-", ":") or "lan1"
        name = next((name for name, port in ports.items() if wanted in (name, port.device.lower(), port.mac)), "")
        if self.address and not name:
            known = ", ".join(f"{name} ({port.mac})" for name, port in ports.items()) or "none"
            raise ApplianceError(f"network: there is no Ethernet port {self.interface}; this machine has {known}")
        return self._on(name)

    def _on(self, port: str) -> Plan:
        plan = Plan(dns=self.dns, ntp=self.ntp)
        plan = replace(plan, hostname=self.hostname or plan.hostname, time_zone=self.time_zone or plan.time_zone)
        if self.address:
            plan = plan.with_links(Link(port, (self.address,), (self.gateway,) if self.gateway else ()))
        try:
            return Plan.from_record(plan.to_record())
        except ApplianceError as error:
            raise ApplianceError(f"network: {error}") from None
