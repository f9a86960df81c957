"""Check the Ethernet links, and the ATM adapters and circuits."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes
from appliance.system.network import report
from appliance.system.network.plan import ATM_LINK
from appliance.system.network.report import LinkState

_WORKING = (LinkState.UP, LinkState.STANDBY)


@check(
    "link",
    "Check the cable and the switch. For a port that is to stay unused: `network set PORT off`.",
    raise_after_s=15,
)
def link(probes: Probes) -> Iterator[Reading]:
    """Warning: a link that is configured, or was up, is down. Critical: no link is up with an address."""
    network = probes.appliance.network if probes.appliance else None
    links = report.links(network.plan, network.ports) if network else report.host_links()
    probes.ever_up.update(one.link for one in links if one.state in _WORKING)
    if links and not any(one.state is LinkState.UP and one.addresses for one in links):
        yield Reading(State.CRITICAL, "no link is up with an address")
    if network and network.problem:
        yield Reading(State.WARNING, network.problem, "settings")
    for one in links:
        if one.state in _WORKING:
            yield Reading(State.OK, one.state, one.link)
        elif one.state is not LinkState.OFF and one.link != ATM_LINK and (one.planned or one.link in probes.ever_up):
            yield Reading(State.WARNING, one.state, one.link)


@check("atm", "Check the fibre and the switch, and see `atm show`.", raise_after_s=20)
def atm(probes: Probes) -> Iterator[Reading]:
    """Warning: switched circuits are set but do not work. Critical: an adapter has no signal, or a PVC is closed."""
    state = probes.appliance.network.atm.state() if probes.appliance else None
    if not state or not state.address:
        # Switching ATM off is a cure, and has to clear the alarm.
        yield Reading(State.OK, "switched off") if state and state.adapters else Reading(State.UNKNOWN, "not in use")
        return
    if not state.settled:
        yield Reading(State.UNKNOWN, "being set up")
        return
    if state.problem:
        yield Reading(State.CRITICAL, state.problem)
    if state.switched != "off":
        yield Reading(State.OK if state.switched == "on" else State.WARNING, state.switched, "SVC")
    used = {int(one.circuit.partition(".")[0]) for one in state.circuits} or {0}
    for adapter in state.adapters:
        if adapter.number in used:
            signal = (State.OK, "has a signal") if adapter.carrier else (State.CRITICAL, "has no signal")
            yield Reading(*signal, f"adapter {adapter.number}")
    for one in state.circuits:
        yield Reading(*((State.OK, "open") if one.open else (State.CRITICAL, "closed")), f"PVC {one.circuit}")
