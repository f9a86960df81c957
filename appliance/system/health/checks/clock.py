"""Check that the clock is synchronised, since the logs and the audit trail depend on it."""

from collections.abc import Iterator

from appliance import clock
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("clock", "Name a time server that answers, with `time ntp`.", raise_after_s=900)
def clock_sync(probes: Probes) -> Iterator[Reading]:
    """Warning: the clock is not synchronised by NTP."""
    match clock.is_synchronised():
        case True:
            yield Reading(State.OK, "synchronised")
        case False:
            yield Reading(State.WARNING, "not synchronised")
        case None:
            yield Reading(State.UNKNOWN, "the kernel does not say")
