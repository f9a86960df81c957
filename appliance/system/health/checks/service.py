"""The archive's own process."""

from collections.abc import Iterator

from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.look import Look


@check("dicom-service", "See why with `log --source serve`. On a host, start `appliance serve`.", patience_s=90)
def dicom_service(look: Look) -> Iterator[Reading]:
    """Critical: `serve` is not running, or does not answer."""
    try:
        yield Reading(State.OK, f"listening on {', '.join(look.service()['listening'])}")
    except ApplianceError as error:
        yield Reading(State.CRITICAL, str(error))


@check("gate", "Modalities keep their images meanwhile. Remove the cause; the gate opens by itself.", patience_s=15)
def gate(look: Look) -> Iterator[Reading]:
    """Critical: storage is refused, for whatever reason."""
    reason = look.service()["gate"]
    yield Reading(State.CRITICAL, f"closed: {reason}") if reason else Reading(State.OK, "open")
