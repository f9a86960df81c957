"""Put the Ethernet, name and time parts of a plan into effect. It is all in /run, so a restart undoes it."""

import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from appliance import clock
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system import services
from appliance.system.network import kernel, rendering, time_discovery
from appliance.system.network.plan import Plan
from appliance.system.network.ports import Port
from appliance.system.network.syntax import AUTO

_RUN = Path("/run")
_ZONE_LINK = _RUN / "appliance-network/localtime"  # /etc/localtime points here.
_FORCED = "appliance-network/forced"  # One file for each port whose speed we have set.
_DISCOVERING = "appliance-network/time-discovery"  # There while we have that service running.


def apply(plan: Plan, ports: Mapping[str, Port]) -> None:
    """Put a plan into effect, changing only what differs, so that the other links keep their connections."""
    socket.sethostname(plan.hostname)
    _set_zone(plan.time_zone)
    _put(rendering.HOSTS_FILE, rendering.hosts_file(plan))
    if _put(rendering.RESOLVER_FILE, rendering.resolver_file(plan)):
        services.restart_if_running("systemd-resolved.service")
    if _put(_DISCOVERING, "on" if plan.ntp_broadcast else ""):
        run("systemctl", "--no-block", "start" if plan.ntp_broadcast else "stop", "appliance-time-discovery.service")
    set_time_servers(plan)
    _set_links({**rendering.link_files(plan, ports), rendering.OTHER_PORTS_FILE: rendering.other_ports_file(plan)})
    for name, port in ports.items():
        # A port that has gone has forgotten its speed.
        _set_speed(name, port.device, plan.link(name).speed if port.device else AUTO)


def set_time_servers(plan: Plan) -> None:
    if _put(rendering.NTP_FILE, rendering.ntp_file(plan, time_discovery.found_servers())):
        services.restart_if_running("systemd-timesyncd.service")


def check_hardware(plan: Plan, ports: Mapping[str, Port]) -> None:
    """Refuse a plan that names an unknown port, or an MTU too large for a card. networkd would only log these."""
    plan.check_ports(ports)
    for name, port in ports.items():
        wanted = (plan.bond_of(name) or plan.link(name)).mtu
        if port.device and wanted > (most := kernel.largest_mtu(port.device)):
            raise ApplianceError(f"{name} cannot carry an MTU of {wanted}; its card allows {most}")


def _set_links(files: Mapping[str, str]) -> None:
    stale = {str(path.relative_to(_RUN)): "" for path in _RUN.glob(rendering.NETWORKD_PATTERN)}
    changed = [path for path, text in {**stale, **files}.items() if _put(path, text)]
    for path in changed:
        if path.endswith(".netdev"):  # networkd makes such a device, but neither changes nor removes it.
            kernel.delete(path.removeprefix(rendering.NETWORKD_PATTERN.rstrip("*")).removesuffix(".netdev"))
    if changed and services.is_active("systemd-networkd.service"):  # At boot it starts after us.
        run("networkctl", "reload", deadline_s=60)


def _set_speed(name: str, device: str, speed: str) -> None:
    note = f"{_FORCED}/{name}"
    if not _put(note, "" if speed == AUTO else speed) or not device:
        return
    if speed == AUTO:
        with suppress(ApplianceError):  # A virtual card has nothing to negotiate.
            run("ethtool", "--change", device, "autoneg", "on")
        return
    megabits, duplex = speed[:-4], speed[-4:]
    # 1000BASE-T cannot do without negotiation, so there it is only narrowed to this one mode.
    negotiate = "on" if megabits == "1000" else "off"
    try:
        run("ethtool", "--change", device, "autoneg", negotiate, "speed", megabits, "duplex", duplex)
    except ApplianceError as error:
        _put(note, "")
        raise ApplianceError(f"{name} cannot be set to {speed}: {error}") from None


def _set_zone(zone: str) -> None:
    staged = _ZONE_LINK.with_suffix(".new")
    staged.unlink(missing_ok=True)
    staged.symlink_to(f"/usr/share/zoneinfo/{zone}")
    staged.rename(_ZONE_LINK)
    clock.follow_zone()


def _put(name: str, text: str) -> bool:
    """Give a file this content, or remove it if there is none. Tells whether that was a change."""
    path = _RUN / name
    if text == (path.read_text() if path.exists() else ""):
        return False
    if not text:
        path.unlink()
        return True
    # The daemons read these as users of their own.
    for folder in reversed(path.parents[: name.count("/")]):
        folder.mkdir(exist_ok=True)
        folder.chmod(0o755)
    staged = path.with_name(f".{path.name}")
    staged.write_text(text)
    staged.chmod(0o644)
    staged.rename(path)
    return True
