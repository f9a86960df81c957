"""Check whether another copy of the data disk, such as half of a split mirror, holds what the archive may lack."""

from collections.abc import Iterator, Mapping
from typing import Protocol, runtime_checkable

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@runtime_checkable
class _KnowsOtherDisks(Protocol):
    def other_disks(self) -> Mapping[str, str]: ...


@check("other-disks", "Do not erase it. `disk import DISK` takes in what only that disk has.")
def other_disks(probes: Probes) -> Iterator[Reading]:
    """Critical: an attached copy of the data disk holds images or corrections that the archive may lack."""
    if isinstance(probes.appliance, _KnowsOtherDisks):
        found = probes.appliance.other_disks()
        yield from [Reading(State.CRITICAL, text, name) for name, text in found.items()] or [Reading(State.OK, "none")]
