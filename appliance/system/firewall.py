"""Keep the firewall open on the ports that settings name, and only while they do."""

from appliance.programs import run
from appliance.settings.file import SettingsFile
from appliance.workers import Worker

PORT_SETTINGS = ("extra_port", "tls_port", "web_port")
_SET = "inet appliance set_ports"  # In /etc/nftables.conf.
_POLL_S = 2
_RETRY_S = 30


class Firewall:
    def __init__(self, settings: SettingsFile) -> None:
        self._settings = settings
        self._open: set[int] | None = None

    def follow_settings(self) -> None:
        Worker("adjusting the firewall", self.adjust, _POLL_S, longest_backoff_s=_RETRY_S).run()

    def adjust(self) -> None:
        settings = self._settings.settings_or_defaults()
        if (wanted := {getattr(settings, name) for name in PORT_SETTINGS} - {0}) != self._open:
            run("nft", "; ".join([f"flush set {_SET}", *(f"add element {_SET} {{ {port} }}" for port in wanted)]))
            self._open = wanted
