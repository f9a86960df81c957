"""Check the health and wear that the disks report through SMART."""

from collections.abc import Iterator

from appliance.system.health.check import Limits, Reading, check
from appliance.system.health.probes import Look

_WEAR_PERCENT = Limits(warning=80, critical=95, margin=0)  # It never goes back.


@check("disk-health", "Replace that disk. A failing data disk with no sound mirror closes the gate.")
def disk_health(look: Look) -> Iterator[Reading]:
    """Warning: SMART counts bad sectors or media errors. Critical: a disk predicts its own failure."""
    return (Reading(disk.state, disk.text, disk.label) for disk in look.disks())


@check("disk-wear", "That flash disk is near the end of its rated life. Order another.")
def disk_wear(look: Look) -> Iterator[Reading]:
    """Warning: a flash disk has used over 80% of its endurance. Critical: over 95%."""
    for disk in look.disks():
        if disk.wear_percent is not None:
            state = look.grade(f"wear {disk.label}", disk.wear_percent, _WEAR_PERCENT)
            yield Reading(state, f"{disk.wear_percent}% worn", disk.label)
