"""Run the daemon, as appliance-clip.service does."""

import logging
import select
import time
from ipaddress import ip_interface

from sdnotify import SystemdNotifier

from appliance.system.network.clip import status
from appliance.system.network.clip.calls import Calls
from appliance.system.network.clip.host import TICK_S, Host
from appliance.system.network.clip.sockets import Channel, Link

log = logging.getLogger(__name__)


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    atm = status.read_settings()
    link, calls = Link(str(ip_interface(atm.address).ip)), Calls()
    host = Host(atm, link, calls)
    reported, next_tick = None, time.monotonic()
    while True:
        if time.monotonic() >= next_tick:
            host.tick()
            next_tick = time.monotonic() + TICK_S
        if (present := host.status()) != reported:
            _report(present, reported)
            reported = present
        _handle_input(host, link, calls, max(next_tick - time.monotonic(), 0))


def _report(present: status.Status, before: status.Status | None) -> None:
    status.write_status(present)
    if not before:
        SystemdNotifier().notify("READY=1")
    elif present.switched != before.switched:
        log.info("switched circuits: %s", present.switched)
    if present.problem and not (before and before.problem == present.problem):
        log.error("%s", present.problem)


def _handle_input(host: Host, link: Link, calls: Calls, timeout_s: float) -> None:
    circuits = list(host.circuits)
    sources: list[Link | Calls | Channel] = [link, calls, *(one.channel for one in circuits)]
    ready, _, _ = select.select(sources, [], [], timeout_s)
    if link in ready and (ip := link.needed_address()):
        host.on_need(ip)
    if calls in ready and (event := calls.receive()):
        host.on_signalling(event)
    for circuit in circuits:
        if circuit.channel in ready and circuit in host.circuits:
            host.on_readable(circuit)


if __name__ == "__main__":
    main()
