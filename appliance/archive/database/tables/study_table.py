"""The studies, and the terms by which queries narrow them. A UID has one row for each patient that it came with."""

import json
import sqlite3
from collections.abc import Iterable, Iterator

from appliance.archive.attributes import terms
from appliance.archive.attributes.keys import Level
from appliance.archive.database import index
from appliance.archive.database.tables.instance_table import STUDY_JOIN, UID_COLUMNS
from appliance.archive.database.tables.level_row import LevelRow
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.attributes import Attributes

_ROWS = "SELECT id, parent, uid, attributes FROM studies"


def add(db: sqlite3.Connection, parent: int, uid: str, attributes: Attributes) -> int:
    sql = "INSERT INTO studies (parent, uid, attributes) VALUES (?, ?, ?)"
    return db.execute(sql, (parent, uid, index.dump(attributes))).lastrowid or 0


def add_terms(db: sqlite3.Connection, row: int, attributes: Attributes) -> None:
    sql = "INSERT OR IGNORE INTO study_terms (keyword, term, study) VALUES (?, ?, ?)"
    db.executemany(sql, terms.rows(attributes, row))


def set_attributes(db: sqlite3.Connection, row: int, attributes: Attributes) -> None:
    db.execute("UPDATE studies SET attributes = ? WHERE id = ?", (index.dump(attributes), row))


def remove_if_empty(db: sqlite3.Connection, row: int) -> int | None:
    """Remove a study that has no series, and return its patient's row. Returns None if it stays."""
    if db.execute("SELECT 1 FROM series WHERE parent = ?", (row,)).fetchone():
        return None
    study = get(db, row)
    db.executemany(
        "DELETE FROM study_terms WHERE (keyword, term, study) = (?, ?, ?)", terms.rows(study.attributes, row)
    )
    db.execute("DELETE FROM studies WHERE id = ?", (row,))
    return study.parent


def get(db: sqlite3.Connection, row: int) -> LevelRow:
    return LevelRow(*db.execute(f"{_ROWS} WHERE id = ?", (row,)).fetchone())


def with_uid(db: sqlite3.Connection, uid: str) -> list[LevelRow]:
    """Return the studies with this UID. Objects that belong to no study hang under those with an empty one."""
    return [LevelRow(*row) for row in db.execute(f"{_ROWS} WHERE uid = ?", (uid,))]


def rows_of(db: sqlite3.Connection, study: str) -> list[int]:
    """Return the rows with this UID, and none if it is empty."""
    return [row for (row,) in db.execute("SELECT id FROM studies WHERE uid = ? AND uid != ''", (study,))]


def has_study(db: sqlite3.Connection, study: str) -> bool:
    return bool(rows_of(db, study))


def of_patient(db: sqlite3.Connection, patient: int) -> list[LevelRow]:
    """Return a patient's studies, in the order in which they were added."""
    return [LevelRow(*row) for row in db.execute(f"{_ROWS} WHERE parent = ? ORDER BY id", (patient,))]


def of_patients_with_several(db: sqlite3.Connection) -> Iterator[LevelRow]:
    """Yield the studies of the patients who have more than one, patient by patient."""
    several = "SELECT parent FROM studies GROUP BY 1 HAVING count(*) > 1"
    return (LevelRow(*row) for row in db.execute(f"{_ROWS} WHERE parent IN ({several}) ORDER BY parent"))


def under_several_patients(db: sqlite3.Connection) -> list[str]:
    return [uid for (uid,) in db.execute("SELECT uid FROM studies WHERE uid != '' GROUP BY uid HAVING count(*) > 1")]


def uids_of(db: sqlite3.Connection, files: Iterable[StoredFile]) -> list[str]:
    """Return the UIDs of the studies that these files' instances are in."""
    sql = f"SELECT DISTINCT s.uid FROM {STUDY_JOIN} WHERE i.uid IN (SELECT value FROM json_each(?))"
    return [uid for (uid,) in db.execute(sql, (json.dumps([file.sop_instance_uid for file in files]),))]


def containing(db: sqlite3.Connection, level: Level, uid: str) -> dict[int, str]:
    """Return the UIDs, by row, of the studies that have the series or the instance with this UID."""
    column = UID_COLUMNS[level]
    return dict(
        db.execute(f"SELECT DISTINCT s.id, s.uid FROM {STUDY_JOIN} WHERE {column} = ? AND {column} != ''", (uid,))
    )


def of_instance(db: sqlite3.Connection, sop_instance_uid: str) -> int | None:
    row = db.execute(f"SELECT s.id FROM {STUDY_JOIN} WHERE i.uid = ?", (sop_instance_uid,)).fetchone()
    return row[0] if row else None


def count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM studies WHERE uid != ''").fetchone()[0])


def count_instances(db: sqlite3.Connection, study: str, most: int = -1) -> int:
    """Count a study's instances. If `most` is given, counting stops there."""
    sql = f"SELECT count(*) FROM (SELECT 1 FROM {STUDY_JOIN} WHERE s.uid = ? LIMIT ?)"
    return int(db.execute(sql, (study, most)).fetchone()[0])


def last_arrival(db: sqlite3.Connection, study: str) -> str:
    return str(db.execute(f"SELECT max(received) FROM {STUDY_JOIN} WHERE s.uid = ?", (study,)).fetchone()[0] or "")


def last_arrivals_between(db: sqlite3.Connection, first: int, last: int) -> dict[str, str]:
    """Return the time of each study's last arrival among the files with these numbers, by its UID."""
    sql = f"SELECT s.uid, max(i.received) FROM {STUDY_JOIN} WHERE i.id BETWEEN ? AND ? GROUP BY s.uid"
    return dict(db.execute(sql, (first, last)))
