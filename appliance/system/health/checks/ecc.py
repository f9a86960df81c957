"""Check for memory errors that the hardware has counted since the boot."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes

_CORRECTED_IS_NORMAL = 10


@check("ecc", "Replace that memory module. After an uncorrected error, also run `verify`.")
def ecc(probes: Probes) -> Iterator[Reading]:
    """Warning: over 10 corrected memory errors since the boot. Critical: an uncorrected one."""
    for controller in sorted((probes.root / "sys/devices/system/edac/mc").glob("mc[0-9]*")):
        corrected, uncorrected = (int((controller / f"{kind}_count").read_text()) for kind in ("ce", "ue"))
        state = State.CRITICAL if uncorrected else State.WARNING if corrected > _CORRECTED_IS_NORMAL else State.OK
        yield Reading(state, f"{corrected} corrected and {uncorrected} uncorrected errors", controller.name)
