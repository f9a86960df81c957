"""Check the partitions' quotas, and the other archives to which they pass queries and moves."""

from collections.abc import Iterator

from appliance.system.health.check import Limits, Reading, State, check
from appliance.system.health.probes import Probes

_PERCENT_USED = Limits(warning=90, critical=99, margin=1)


@check("quota", "Raise it with `set quota_mb N --partition AE`, or delete studies there.")
def quota(probes: Probes) -> Iterator[Reading]:
    """Warning: a partition has used 90% of its quota. Critical: 99%; what does not fit is refused."""
    quotas = probes.service()["quotas"]
    for title, (used_mb, quota_mb) in quotas.items():
        state = probes.grade(f"quota {title}", 100 * used_mb / quota_mb, _PERCENT_USED)
        yield Reading(state, f"{used_mb:.0f} of {quota_mb} MB", title)
    if not quotas:
        yield Reading(State.OK, "none is set")


@check("other-archives", "Try `station echo`. The alarm ends with the next query or move that the station answers.")
def other_archives(probes: Probes) -> Iterator[Reading]:
    """Warning: a spanned query or a forwarded move lacked what a station holds, since that failed."""
    faults = probes.service()["spanned_faults"]
    yield from [Reading(State.WARNING, text, title) for title, text in faults.items()] or [
        Reading(State.OK, "none failed")
    ]
