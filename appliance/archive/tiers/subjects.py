"""Look up the studies and patients that files belong to, for audit messages."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress

from appliance.archive.database.tables import patient_table, study_table
from appliance.archive.files import StoredFile
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.unavailable import UnavailableError
from appliance.audit.message import Study
from appliance.encoding.dataset.attributes import Attributes


def studies_of(volume: OnlineVolume, files: Iterable[StoredFile]) -> list[Study]:
    """Group files by study and patient. What the index cannot place is counted under a study without a UID."""
    found, waiting = defaultdict[int | None, Counter[str]](Counter), list(files)[::-1]
    described: dict[int | None, Attributes] = {None: {}}  # By the study's row.
    with suppress(UnavailableError, sqlite3.Error, OSError), volume.partition().reading() as db:
        while waiting:
            if (row := study_table.of_instance(db, waiting[-1].sop_instance_uid)) and row not in described:
                study = study_table.get(db, row)
                described[row] = patient_table.get(db, study.parent)[1] | study.attributes
            found[row][waiting.pop().sop_class_uid] += 1
    for file in waiting:
        found[None][file.sop_class_uid] += 1
    return [Study.of(described[row], classes) for row, classes in found.items()]
