"""Act on the two faults that cannot wait for a person: refuse storage on a failing disk, and shut down if too hot."""

import logging
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from appliance import durable
from appliance.system.health.check import State
from appliance.system.health.smart import Disk

log = logging.getLogger(__name__)


def guard_gate(hold: Path, disks: Iterable[Disk], data_disks: Collection[str]) -> None:
    """Refuse storage while every disk that would get a new image expects to fail.

    `hold` gets the reason, and a file beside it the names of those disks: one that stops answering is still failing.
    """
    if not data_disks:
        return
    under, names = [disk for disk in disks if disk.name in data_disks], hold.with_suffix(".disks")
    failing = [disk for disk in under if disk.state is State.CRITICAL]
    if len(failing) == len(data_disks):
        if not names.exists() or set(names.read_text(errors="replace").split()) != set(data_disks):
            durable.write_file(names, " ".join(data_disks).encode())
        if not hold.exists():
            reason = f"the data disk is failing: {failing[0].label}: {failing[0].text}"
            log.critical("closing the gate: %s", reason)
            durable.write_file(hold, reason.encode())
    elif hold.exists():
        held_for = names.read_text(errors="replace").split() if names.exists() else data_disks
        silent = [disk for disk in under if disk.state is State.UNKNOWN and disk.name in held_for]
        if len(failing) + len(silent) < len(data_disks):
            durable.remove(hold, names)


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
