"""File again the studies that the first release indexed wrongly under an edit.

It took all names beyond ASCII for the same, and left the first patient's age, weight and history in a moved study.
"""

import sqlite3

from appliance.archive.correction_records import correction_table, personal, scope
from appliance.archive.correction_records.journal import MOVE, Correction, Edit
from appliance.archive.database.tables import study_table
from appliance.archive.indexing import refile
from appliance.archive.partitions.partition import Partition


def refile_next(partition: Partition, db: sqlite3.Connection, after: int) -> int | None:
    """Refile the studies of the first correction after `after`, and return its number, or None at the end."""
    for known in correction_table.after(db, after, 1):
        studies = [edit.study for edit in known.correction.edits if _may_be_misfiled(db, known.correction, edit)]
        if studies and not known.fate:
            refile.refile(db, refile.Headers(partition.files, partition.configuration()), studies)
        return known.number
    return None


def _may_be_misfiled(db: sqlite3.Connection, correction: Correction, edit: Edit) -> bool:
    studies = study_table.with_uid(db, edit.study)
    if correction.what == MOVE and any(personal.cleared_by_move(study.attributes, {}) for study in studies):
        return True
    # Another patient's instances that were filed when the edit was made were told apart from the start.
    return scope.is_loose(edit) and bool(
        study_table.last_arrival(db, edit.study) > correction.moment
        or correction_table.fates_of_deletions(db, edit.study)
    )
