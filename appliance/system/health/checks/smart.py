"""Check the health and wear that the disks report through SMART."""

from collections.abc import Iterator

from appliance.system.health.check import Limits, Reading, check
from appliance.system.health.probes import Probes

_WEAR_PERCENT = Limits(warning=80, critical=95, margin=0)  # It never goes back.


@check("disk-health", "Replace that disk. A failing data disk with no sound mirror closes the gate.")
def disk_health(probes: Probes) -> Iterator[Reading]:
    """Warning: SMART shows bad sectors, media errors or a failed attribute. Critical: a disk predicts its failure."""
    return (Reading(disk.state, disk.text, disk.label) for disk in probes.disks())


@check("disk-wear", "That flash disk is near the end of its rated life. Order another.")
def disk_wear(probes: Probes) -> Iterator[Reading]:
    """Warning: a flash disk has used over 80% of its endurance. Critical: over 95%."""
    for disk in probes.disks():
        if disk.wear_percent is not None:
            state = probes.grade(f"wear {disk.label}", disk.wear_percent, _WEAR_PERCENT)
            yield Reading(state, f"{disk.wear_percent}% worn", disk.label)
