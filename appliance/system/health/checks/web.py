"""Check that the web server answers, if it is enabled."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("web", "See why with `web show` and `log --grep web`. DICOM goes on without it.", raise_after_s=120)
def web(probes: Probes) -> Iterator[Reading]:
    """Warning: the web server is enabled, and does not answer."""
    state = probes.web()
    if state["fault"]:
        yield Reading(State.WARNING, state["fault"])
    else:
        yield Reading(State.OK, f"listening on {', '.join(state['listening'])}" if state["port"] else "off")
