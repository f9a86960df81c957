"""The series. A UID has one row for each study that it came with."""

import json
import sqlite3

from appliance.archive.database import index
from appliance.archive.database.tables.level_row import LevelRow
from appliance.encoding.dataset.attributes import Attributes

_ROWS = "SELECT id, parent, uid, attributes FROM series"


def add(db: sqlite3.Connection, parent: int, uid: str, attributes: Attributes) -> int:
    sql = "INSERT INTO series (parent, uid, attributes) VALUES (?, ?, ?)"
    return db.execute(sql, (parent, uid, index.dump(attributes))).lastrowid or 0


def set_attributes(db: sqlite3.Connection, row: int, attributes: Attributes) -> None:
    db.execute("UPDATE series SET attributes = ? WHERE id = ?", (index.dump(attributes), row))


def remove_if_empty(db: sqlite3.Connection, row: int) -> int | None:
    """Remove a series that has no instance, and return its study's row. Returns None if it stays."""
    if db.execute("SELECT 1 FROM instances WHERE parent = ?", (row,)).fetchone():
        return None
    (study,) = db.execute("SELECT parent FROM series WHERE id = ?", (row,)).fetchone()
    db.execute("DELETE FROM series WHERE id = ?", (row,))
    return int(study)


def with_uid(db: sqlite3.Connection, uid: str) -> list[LevelRow]:
    return [LevelRow(*row) for row in db.execute(f"{_ROWS} WHERE uid = ?", (uid,))]


def of_study(db: sqlite3.Connection, study_row: int) -> list[LevelRow]:
    return [LevelRow(*row) for row in db.execute(f"{_ROWS} WHERE parent = ? ORDER BY id", (study_row,))]


def last_arrival(db: sqlite3.Connection, row: int) -> str:
    return str(db.execute("SELECT max(received) FROM instances WHERE parent = ?", (row,)).fetchone()[0])


def studies_of_shared_uids(db: sqlite3.Connection) -> list[list[str]]:
    """For each series that came in several studies, return the UIDs of those."""
    rows = db.execute(
        """SELECT DISTINCT json_group_array(DISTINCT s.uid) FROM series e JOIN studies s ON s.id = e.parent
        WHERE e.uid IN (SELECT uid FROM series WHERE uid != '' GROUP BY 1 HAVING count(*) > 1)
        GROUP BY e.uid HAVING count(DISTINCT s.uid) > 1"""
    )
    return [json.loads(uids) for (uids,) in rows]


def count_images(db: sqlite3.Connection, row: int) -> int:
    """Count the instances of a series that have pixels."""
    sql = "SELECT count(*) FROM instances WHERE parent = ? AND json_extract(attributes, '$.Rows') != ''"
    return int(db.execute(sql, (row,)).fetchone()[0])
