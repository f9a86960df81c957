"""Check for corrections that were made but are not in effect, as `serve` reports them."""

from collections.abc import Iterator

from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check(
    "corrections",
    "Attach a volume that has the record. Otherwise check that study's patient, correct it again, and use "
    "`correction dismiss`. For a later version's record, install that version.",
)
def corrections(probes: Probes) -> Iterator[Reading]:
    """Critical: a correction's record is lost or cannot be applied, so its study may leave under the wrong patient."""
    if (faults := probes.service().get("correction_faults")) is None:
        raise ApplianceError("the journal has not been checked yet")
    yield from [Reading(State.CRITICAL, fault) for fault in faults] or [Reading(State.OK, "all are in effect")]
