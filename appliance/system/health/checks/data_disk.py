"""Check that the disk that holds the images is mounted, current and writable."""

import os
from collections.abc import Iterator

from appliance.errors import ApplianceError
from appliance.settings.data_directory.disk_stamp import OUT_OF_DATE, DiskStamp
from appliance.system.archive_disk.space import data_file_system
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("data-disk", "Storage is refused. See `disk list`; for a read-only disk, run `disk repair`.", raise_after_s=15)
def data_disk(probes: Probes) -> Iterator[Reading]:
    """Critical: the data disk is missing, is out of date, cannot be read, or is read-only."""
    try:
        flags = data_file_system(probes.directory).f_flag
    except (ApplianceError, OSError) as error:
        yield Reading(State.CRITICAL, (probes.appliance and probes.appliance.disk_problem()) or str(error))
        return
    if not probes.appliance and DiskStamp(probes.directory).is_behind():
        yield Reading(State.CRITICAL, OUT_OF_DATE)
        return
    yield Reading(State.CRITICAL, "it is read-only") if flags & os.ST_RDONLY else Reading(State.OK, "mounted")
