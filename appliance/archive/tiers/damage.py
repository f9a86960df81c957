"""Look up the damaged copies that the index has recorded, by study."""

import sqlite3
from collections.abc import Iterable

from appliance.archive.tiers.study_states import STUDY_JOIN

# An SQL expression: the study of the `damage` row `d`, whose file is in the bin, current or an earlier version.
STUDY_UID = f"""coalesce(
    (SELECT c.deleted_in FROM binned b JOIN corrections c ON c.number = b.correction WHERE b.file = d.file),
    (SELECT s.uid FROM {STUDY_JOIN} WHERE i.id = d.file),
    (SELECT s.uid FROM {STUDY_JOIN} WHERE i.uid = (SELECT uid FROM earlier_versions WHERE id = d.file)), '')"""


def count_in_study(db: sqlite3.Connection, study_row: int) -> int:
    """Count the current instances of a row of `studies` that have a damaged copy."""
    return len(files_in(db, [study_row]))


def files_in(db: sqlite3.Connection, study_rows: Iterable[int]) -> list[int]:
    """Return the file numbers of those studies' current instances that have a damaged copy."""
    sql = f"SELECT i.id FROM {STUDY_JOIN} WHERE s.id = ? AND EXISTS (SELECT 1 FROM damage WHERE file = i.id)"
    return [number for row in study_rows for (number,) in db.execute(sql, (row,))]
