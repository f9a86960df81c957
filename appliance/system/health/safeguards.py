"""Act on the two faults that cannot wait for a person: refuse storage on a failing disk, and shut down if too hot."""

import logging
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from appliance import durable
from appliance.system.health.check import State
from appliance.system.health.smart import Disk

log = logging.getLogger(__name__)


def guard_gate(hold: Path, disks: Iterable[Disk], data_disks: Collection[str]) -> None:
    """Refuse storage while every disk that would get a new image expects to fail."""
    under = [disk for disk in disks if disk.name in data_disks]
    if under and len(under) == len(data_disks) and all(disk.state is State.CRITICAL for disk in under):
        if not hold.exists():
            reason = f"the data disk is failing: {under[0].label}: {under[0].text}"
            log.critical("closing the gate: %s", reason)
            durable.write_file(hold, reason.encode())
    elif hold.exists() and data_disks:
        # A failing disk that stops answering is still failing.
        held_for = hold.read_text(errors="replace")
        if not any(disk.state is State.UNKNOWN and f": {disk.name} " in held_for for disk in under):
            durable.remove(hold)


class Overheating:
    """Shuts the machine down once the temperature has been critical for too long."""

    def __init__(self, shut_down: Callable[[str], None]) -> None:
        self._shut_down = shut_down
        self._since_s: float | None = None

    def observe(self, state: State, detail: str, now_s: float, limit_s: int) -> None:
        if state is not State.CRITICAL:
            self._since_s = None
        elif self._since_s is None:
            self._since_s = now_s
        elif limit_s and now_s - self._since_s >= limit_s:
            self._since_s = None
            self._shut_down(f"the temperature has been critical for {limit_s} s ({detail})")
