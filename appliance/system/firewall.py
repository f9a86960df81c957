"""Keep the firewall open on the ports that settings and the network's plan name, and only while they do."""

from collections.abc import Callable

from appliance.programs import run
from appliance.settings.file import SettingsFile
from appliance.workers import Worker

PORT_SETTINGS = ("extra_port", "tls_port", "web_port")
_TCP_SET, _UDP_SET = "inet appliance set_ports", "inet appliance set_udp_ports"  # In /etc/nftables.conf.
_POLL_S = 2
_RETRY_S = 30


class Firewall:
    def __init__(self, settings: SettingsFile, udp_ports: Callable[[], set[int]] = set) -> None:
        self._settings = settings
        self._udp_ports = udp_ports
        self._open: dict[str, set[int]] = {}

    def follow_settings(self) -> None:
        Worker("adjusting the firewall", self.adjust, _POLL_S, longest_backoff_s=_RETRY_S).run()

    def adjust(self) -> None:
        settings = self._settings.settings_or_defaults()
        tcp_ports = {getattr(settings, name) for name in PORT_SETTINGS} - {0}
        for name, wanted in ((_TCP_SET, tcp_ports), (_UDP_SET, self._udp_ports())):
            if wanted != self._open.get(name):
                run("nft", "; ".join([f"flush set {name}", *(f"add element {name} {{ {port} }}" for port in wanted)]))
                self._open[name] = wanted
