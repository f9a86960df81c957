"""Check the configuration as a whole, for faults that an earlier version or an edit by hand can have left."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("configuration", "Change the setting, station or rule that it names. `settings` shows every such fault.")
def configuration(probes: Probes) -> Iterator[Reading]:
    """Warning: settings conflict, a rule sends to a station that has no port, or a condition can never match."""
    faults = probes.settings.faults()
    yield Reading(State.WARNING, "; ".join(map(str, faults))) if faults else Reading(State.OK, "valid")
