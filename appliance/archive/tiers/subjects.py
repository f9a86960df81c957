"""Look up the studies and patients that files belong to, for audit messages."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress

from appliance.archive.database import index
from appliance.archive.files import StoredFile
from appliance.archive.partitions.online import OnlineVolume, UnavailableError
from appliance.archive.tiers.study_states import STUDY_JOIN
from appliance.audit.message import Study

_OWNERS = f"SELECT p.attributes, s.attributes FROM {STUDY_JOIN} JOIN patients p ON p.id = s.parent WHERE i.uid = ?"
_NOBODY = ("{}", "{}")


def studies_of(volume: OnlineVolume, files: Iterable[StoredFile]) -> list[Study]:
    """Group files by study and patient. What the index cannot place is counted under a study without a UID."""
    found, waiting = defaultdict[tuple[str, str], Counter[str]](Counter), list(files)[::-1]
    with suppress(UnavailableError, sqlite3.Error, OSError), volume.partition().reading() as db:
        while waiting:
            owners = db.execute(_OWNERS, (waiting[-1].sop_instance_uid,)).fetchone() or _NOBODY
            found[owners][waiting.pop().sop_class_uid] += 1
    for file in waiting:
        found[_NOBODY][file.sop_class_uid] += 1
    return [Study.of(index.load(patient) | index.load(study), classes) for (patient, study), classes in found.items()]
