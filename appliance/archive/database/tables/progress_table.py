"""What stations have reported of each study's progress, from its creation to its reading. It changes no instance."""

import sqlite3
import time
from collections.abc import Collection

from appliance.archive.database import index
from appliance.archive.database.tables import study_table
from appliance.encoding.dataset.attributes import Attributes, text_of

STATUS = "StudyStatusID"
AWAITED_DAYS = 366  # A study can be scheduled long before its images come.


def of_study(db: sqlite3.Connection, study: str) -> Attributes:
    # On a full disk the table's migration waits, and queries go on.
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'study_progress'").fetchone():
        return {}
    row = db.execute("SELECT attributes FROM study_progress WHERE study = ?", (study,)).fetchone()
    return index.load(row[0]) if row else {}


def status_of(db: sqlite3.Connection, row: int) -> str:
    """Return the Study Status ID of a row of `studies`: the one reported last, or else that of its instances."""
    study = study_table.get(db, row)
    return text_of(study.attributes | of_study(db, study.uid), STATUS)


def note(db: sqlite3.Connection, study: str, reported: Attributes) -> bool:
    """Add to what is known of a study, which need not be stored yet. Returns whether any of it was news."""
    now, known = time.time(), of_study(db, study)
    for (due,) in db.execute("SELECT study FROM study_progress WHERE awaited_until < ?", (now,)).fetchall():
        _put(db, due, of_study(db, due) if study_table.has_study(db, due) else {})
    _put(db, study, known | reported)
    return known | reported != known


def forget(db: sqlite3.Connection, study: str, keys: Collection[str]) -> None:
    """Forget these of a study's reported attributes, since an edit has set them."""
    if (known := of_study(db, study)).keys() & keys:
        _put(db, study, {key: value for key, value in known.items() if key not in keys})


def _put(db: sqlite3.Connection, study: str, attributes: Attributes) -> None:
    db.execute("DELETE FROM study_progress WHERE study = ?", (study,))
    if attributes:
        until = None if study_table.has_study(db, study) else time.time() + AWAITED_DAYS * 86_400
        sql = "INSERT INTO study_progress (study, attributes, awaited_until) VALUES (?, ?, ?)"
        db.execute(sql, (study, index.dump(attributes), until))
