"""Check whether an update failed its trial, so that the appliance fell back to the earlier version."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("update", "The earlier version is running. Save a `support-bundle`, and install a corrected update.")
def update(probes: Probes) -> Iterator[Reading]:
    """Warning: an update failed its trial, and the appliance fell back."""
    if not probes.appliance:
        yield Reading(State.UNKNOWN, "only the appliance has updates")
    elif version := probes.appliance.failed_update():
        yield Reading(State.WARNING, f"version {version} failed, and the appliance fell back")
    else:
        yield Reading(State.OK, "none has failed")
