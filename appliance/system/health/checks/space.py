"""Check the free space and inodes of the data disk, and the free space of the disk that holds the settings."""

import math
import os
from collections.abc import Iterator

from appliance.system.archive_disk.space import data_file_system
from appliance.system.health.check import Limits, Reading, State, check
from appliance.system.health.probes import Probes

_MB = 1 << 20
_USED_PERCENT = Limits(warning=85, critical=math.inf, margin=2)
_INODES_PERCENT = Limits(warning=85, critical=98, margin=2)
_STATE_FREE_MB = Limits(warning=-300, critical=-100, margin=50)  # Negated, since less is worse.
_GATE_MARGIN_MB = 50


@check("disk-space", "Add a volume and use `volume free`, or grow this disk. Below min_free_mb, storage is refused.")
def disk_space(probes: Probes) -> Iterator[Reading]:
    """Warning: the data disk is over 85% full. Critical: less than min_free_mb is free."""
    stat, reserve_mb = data_file_system(probes.directory), probes.settings.settings_or_defaults().min_free_mb
    free_mb, total_mb = stat.f_bavail * stat.f_frsize // _MB, stat.f_blocks * stat.f_frsize // _MB
    gate = probes.grade("gate", -free_mb, Limits(math.inf, -reserve_mb, _GATE_MARGIN_MB))
    used = probes.grade("disk-space", 100 - 100 * free_mb / max(total_mb, 1), _USED_PERCENT)
    yield Reading(gate if gate.is_fault else used, f"{free_mb} of {total_mb} MB free; min_free_mb is {reserve_mb}")


@check("disk-inodes", "The disk can hold few more files, whatever their size. Move to a larger one.")
def disk_inodes(probes: Probes) -> Iterator[Reading]:
    """Warning: over 85% of the data disk's inodes are used. Critical: over 98%."""
    stat = data_file_system(probes.directory)
    if not stat.f_files:
        yield Reading(State.UNKNOWN, "this file system does not count inodes")
        return
    used = 100 - 100 * stat.f_favail / stat.f_files
    yield Reading(probes.grade("disk-inodes", used, _INODES_PERCENT), f"{used:.0f}% used")


@check("state-space", "Settings and logs cannot be saved when this is full. Remove saved files with `file remove`.")
def state_space(probes: Probes) -> Iterator[Reading]:
    """Warning: the disk that holds the settings has under 300 MB free. Critical: under 100 MB, or it is read-only."""
    stat = os.statvfs(probes.directory.path)
    free_mb = stat.f_bavail * stat.f_frsize // _MB
    if stat.f_flag & os.ST_RDONLY:
        yield Reading(State.CRITICAL, "it is read-only")
    else:
        yield Reading(probes.grade("state-space", -free_mb, _STATE_FREE_MB), f"{free_mb} MB free")
