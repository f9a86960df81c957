"""Check that the kernel's RAID arrays have all their members."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("raid", "One more failure loses images. Put in a blank disk. For a used one, see `disk list`, then `disk add`.")
def raid(probes: Probes) -> Iterator[Reading]:
    """Warning: an array is being rebuilt. Critical: it lacks a member."""
    for md in sorted((probes.root / "sys/block").glob("md*/md")):
        if not (md / "degraded").exists():  # Not started, or without redundancy.
            continue
        if not int((md / "degraded").read_text()):
            yield Reading(State.OK, "whole", md.parent.name)
        elif (md / "sync_action").read_text().strip() == "recover":
            done, _, total = (md / "sync_completed").read_text().partition("/")
            share = f", {100 * int(done) // max(int(total), 1)}% done" if total else ""
            yield Reading(State.WARNING, f"rebuilding{share}", md.parent.name)
        else:
            yield Reading(State.CRITICAL, "a member is missing or has failed", md.parent.name)
