"""Check that the web server answers, if it is enabled."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Look


@check("web", "See why with `web show` and `log --grep web`. DICOM goes on without it.", patience_s=120)
def web(look: Look) -> Iterator[Reading]:
    """Warning: the web server is enabled, and does not answer."""
    state = look.web()
    if state["fault"]:
        yield Reading(State.WARNING, state["fault"])
    else:
        yield Reading(State.OK, f"listening on {', '.join(state['listening'])}" if state["port"] else "off")
