"""Check the machine's memory use and load."""

from collections.abc import Iterator

import psutil

from appliance.system.health.check import Limits, Reading, check
from appliance.system.health.probes import Probes

_MEMORY_PERCENT = Limits(warning=90, critical=97, margin=3)
_LOAD_PER_CORE = Limits(warning=4, critical=16, margin=1)


@check("memory", "Lower max_associations, or add memory. If it only grows, save a `support-bundle`.", raise_after_s=60)
def memory(probes: Probes) -> Iterator[Reading]:
    """Warning: over 90% of the memory is in use. Critical: over 97%."""
    now = psutil.virtual_memory()
    text = f"{now.available >> 20} of {now.total >> 20} MB available"
    yield Reading(probes.grade("memory", now.percent, _MEMORY_PERCENT), text)


@check("load", "See `association list` for the senders, and `log` for a disk that is slow.", raise_after_s=300)
def load(probes: Probes) -> Iterator[Reading]:
    """Warning: the five-minute load is over 4 for each core. Critical: over 16."""
    waiting, cores = psutil.getloadavg()[1], psutil.cpu_count() or 1
    yield Reading(probes.grade("load", waiting / cores, _LOAD_PER_CORE), f"{waiting:.1f} on {cores} cores")
