"""Remember for which patients a study is pinned, where its UID stands under several.

The pin itself is in the settings, and protects the whole UID. The index only says who still wants it, so that
unpinning one patient's study does not expose another's. If the index does not say, every patient counts.
"""

import sqlite3
from collections.abc import Iterable

from appliance.archive.database.tables import study_table
from appliance.archive.database.tables.instance_table import STUDY_JOIN


def holders(db: sqlite3.Connection, study: str) -> set[int]:
    """Return the rows of `studies` for which a pinned UID is pinned."""
    sql = f"SELECT s.id FROM {STUDY_JOIN} JOIN pin_holders h ON h.instance = i.uid WHERE h.study = ?1 AND s.uid = ?1"
    return {row for (row,) in db.execute(sql, (study,))} or set(study_table.rows_of(db, study))


def set_holders(db: sqlite3.Connection, study: str, rows: Iterable[int]) -> None:
    """Record for which rows of `studies` a UID is pinned.

    Each row is recorded by one of its instances, since rows change with corrections and `reindex`.
    """
    db.execute("DELETE FROM pin_holders WHERE study = ?", (study,))
    one = f"SELECT s.uid, i.uid FROM {STUDY_JOIN} WHERE s.id = ? LIMIT 1"
    db.executemany(f"INSERT OR IGNORE INTO pin_holders (study, instance) {one}", zip(rows))
