"""Check that the kernel's RAID arrays have all their members, and that those agree."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, runtime_checkable

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes
from appliance.system.storage.mirror_check import Action, MirrorCheck

_MISMATCH_ADVICE = (
    "If `health` shows a failing disk, replace it. Otherwise see that the images have copies on a volume, "
    "then run {}, and `scrub` when that has ended."
)


@runtime_checkable
class _ChecksItsMirror(Protocol):
    mirror_check: MirrorCheck


@check("raid", "One more failure loses images. Put in a blank disk. For a used one, see `disk list`, then `disk add`.")
def raid(probes: Probes) -> Iterator[Reading]:
    """Warning: an array is being rebuilt, or its members differ or cannot be compared. Critical: it lacks a member."""
    for md in sorted((probes.root / "sys/block").glob("md*/md")):
        if not (md / "degraded").exists():  # Not started, or without redundancy.
            continue
        if not int((md / "degraded").read_text()):
            yield _judge_whole(probes, md)
        elif (md / "sync_action").read_text().strip() == "recover":
            done, _, total = (md / "sync_completed").read_text().partition("/")
            share = f", {100 * int(done) // max(int(total), 1)}% done" if total else ""
            yield Reading(State.WARNING, f"rebuilding{share}", md.parent.name)
        else:
            yield Reading(State.CRITICAL, "a member is missing or has failed", md.parent.name)


def _judge_whole(probes: Probes, md: Path) -> Reading:
    name = md.parent.name
    if isinstance(probes.appliance, _ChecksItsMirror):  # It runs no array but the data disk.
        mirror_check = probes.appliance.mirror_check
        sectors, problem, repair = mirror_check.mismatches(), mirror_check.problem, "`mirror repair`"
    else:
        sectors, problem, repair = _kernels_mismatches(md), "", f"`mdadm --action=repair /dev/{name}`"
    if sectors:
        # A part of its own, so that it is raised even if a rebuild has been acknowledged.
        return Reading(State.WARNING, f"{sectors} sectors differ", f"{name}'s disks", _MISMATCH_ADVICE.format(repair))
    if problem:
        return Reading(State.WARNING, problem, name, "See `log` and `mirror show`.")
    return Reading(State.OK, "whole", name)


def _kernels_mismatches(md: Path) -> int:
    """Return the count of a check that the host has run. After a repair or a resync, it counts what was mended."""
    count, action = md / "mismatch_cnt", md / "last_sync_action"
    is_of_check = not action.exists() or action.read_text().strip() == Action.CHECK
    return int(count.read_text()) if is_of_check and count.exists() else 0
