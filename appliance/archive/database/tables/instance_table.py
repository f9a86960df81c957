"""The instances, each with its current file, and the ways to look up stored files."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from appliance.archive.attributes.keys import Level
from appliance.archive.database import index
from appliance.archive.database.tables import version_table
from appliance.archive.files import StoredFile
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.part10 import FileMeta

# For the statements of the other tables' owners.
FILE_COLUMNS = "id, uid, sop_class, syntax, data_offset, data_length, sha256"
STUDY_JOIN = "instances i JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent"
UID_COLUMNS = {Level.STUDY: "s.uid", Level.SERIES: "e.uid", Level.IMAGE: "i.uid"}
IS_INDEXED = (
    "(EXISTS (SELECT 1 FROM instances WHERE id = {0}) OR EXISTS (SELECT 1 FROM earlier_versions WHERE id = {0}))"
)
_CURRENT = f"SELECT i.id FROM {STUDY_JOIN} WHERE s.uid = :study"
_EARLIER = f"SELECT v.id FROM {STUDY_JOIN} JOIN earlier_versions v ON v.uid = i.uid WHERE s.uid = :study"
FILES_OF_STUDY = f"{_CURRENT} UNION ALL {_EARLIER}"

_JOINED_COLUMNS = ", ".join(f"i.{column}" for column in FILE_COLUMNS.split(", "))
_DESCRIBED = (
    "SELECT i.id, i.syntax, s.uid, e.uid, i.source, i.received, s.attributes, e.attributes, i.attributes "
    f"FROM {STUDY_JOIN}"
)


@dataclass(frozen=True)
class Instance:
    """What the index knows of a current instance, beside its file."""

    number: int
    syntax: str
    study_uid: str
    series_uid: str
    source: str
    received: str
    attributes: Attributes  # With those of its series and its study.


def add(db: sqlite3.Connection, file: StoredFile, meta: FileMeta, series: int, attributes: Attributes) -> None:
    stored = (
        file.number,
        file.sop_instance_uid,
        file.sop_class_uid,
        file.syntax,
        file.offset,
        file.length,
        file.sha256,
    )
    db.execute(
        f"INSERT INTO instances ({FILE_COLUMNS}, parent, source, received, attributes) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*stored, series, meta.source_ae_title, meta.received, index.dump(attributes)),
    )


def remove(db: sqlite3.Connection, number: int) -> int:
    """Remove an instance, and return the row of its series."""
    (series,) = db.execute("SELECT parent FROM instances WHERE id = ?", (number,)).fetchone()
    db.execute("DELETE FROM instances WHERE id = ?", (number,))
    return int(series)


def set_offset(db: sqlite3.Connection, file: StoredFile) -> None:
    """Record where the data set of a file begins, be it current or an earlier version."""
    db.execute("UPDATE instances SET data_offset = ?1 WHERE id = ?2 AND data_offset != ?1", (file.offset, file.number))
    version_table.set_offset(db, file)


def is_indexed(db: sqlite3.Connection, number: int) -> bool:
    return bool(db.execute(f"SELECT {IS_INDEXED.format(':n')}", {"n": number}).fetchone()[0])


def current_file(db: sqlite3.Connection, sop_instance_uid: str) -> StoredFile | None:
    row = db.execute(f"SELECT {FILE_COLUMNS} FROM instances WHERE uid = ?", (sop_instance_uid,)).fetchone()
    return StoredFile(*row) if row else None


def file_in_row(db: sqlite3.Connection, row: int) -> StoredFile:
    """Return the file of an instance that a query has found."""
    return StoredFile(*db.execute(f"SELECT {FILE_COLUMNS} FROM instances WHERE id = ?", (row,)).fetchone())


def received(db: sqlite3.Connection, current: StoredFile) -> str:
    return str(db.execute("SELECT received FROM instances WHERE id = ?", (current.number,)).fetchone()[0])


def get(db: sqlite3.Connection, number: int) -> Instance:
    return _instance(db.execute(f"{_DESCRIBED} WHERE i.id = ?", (number,)).fetchone())


def online_between(db: sqlite3.Connection, first: int, last: int, syntaxes: Collection[str]) -> Iterator[Instance]:
    """Yield the instances with these numbers that are online in one of these transfer syntaxes."""
    rows = db.execute(f"{_DESCRIBED} WHERE i.id BETWEEN ? AND ? AND i.id NOT IN (SELECT file FROM away)", (first, last))
    return (_instance(row) for row in rows if row[1] in syntaxes)


def files_between(db: sqlite3.Connection, first: int, last: int) -> list[StoredFile]:
    """Return the current files and earlier versions with these numbers, in order."""
    select = f"SELECT {FILE_COLUMNS} FROM {{}} WHERE id BETWEEN :first AND :last"
    sql = f"{select.format('instances')} UNION ALL {select.format('earlier_versions')} ORDER BY id"
    return [StoredFile(*row) for row in db.execute(sql, {"first": first, "last": last})]


def numbered(db: sqlite3.Connection, numbers: Iterable[int]) -> list[StoredFile]:
    """Return the current files and earlier versions with these numbers, leaving out those that are not indexed."""
    return [file for number in numbers for file in files_between(db, number, number)]


def online_after(db: sqlite3.Connection, after: int, most: int) -> list[StoredFile]:
    """Return the next files that are on the data disk, current or not."""
    online = "SELECT id FROM {} WHERE id > :after AND id NOT IN (SELECT file FROM away)"
    sql = f"{online.format('instances')} UNION {online.format('earlier_versions')} ORDER BY 1 LIMIT :most"
    return numbered(db, [number for (number,) in db.execute(sql, {"after": after, "most": most})])


def versions(db: sqlite3.Connection, sop_instance_uid: str) -> list[StoredFile]:
    """Return an instance's current file and its earlier versions, except those in the bin."""
    select = f"SELECT {FILE_COLUMNS} FROM {{}} WHERE uid = :uid AND id NOT IN (SELECT file FROM binned)"
    sql = f"{select.format('instances')} UNION ALL {select.format('earlier_versions')}"
    return [StoredFile(*row) for row in db.execute(sql, {"uid": sop_instance_uid})]


def files_of(
    db: sqlite3.Connection, study: str, *, current_only: bool = False, row: int | None = None
) -> list[StoredFile]:
    """Return a study's files in order, with their earlier versions unless `current_only`.

    `row` chooses one patient's part of a study whose UID stands under several.
    """
    if current_only:
        files = _current_where(db, "s.uid = ?", study)
    else:
        files = numbered(db, sorted(number for (number,) in db.execute(FILES_OF_STUDY, {"study": study})))
    if row is None:
        return files
    own = {file.sop_instance_uid for file in in_study_row(db, row)}
    return [file for file in files if file.sop_instance_uid in own]


def files_of_series(db: sqlite3.Connection, study: str, series: str) -> list[StoredFile]:
    """Return the files of one series of a study in order, with their earlier versions."""
    sql = f"{_CURRENT} AND +e.uid = :series UNION ALL {_EARLIER} AND +e.uid = :series"
    return numbered(db, sorted(number for (number,) in db.execute(sql, {"study": study, "series": series})))


def in_study_row(db: sqlite3.Connection, row: int) -> list[StoredFile]:
    """Return the current files of one row of `studies`."""
    return _current_where(db, "s.id = ?", row)


def in_part(db: sqlite3.Connection, study_row: int, level: Level, uid: str) -> list[StoredFile]:
    """Return the current files of the series or the instance with this UID, as far as it is in that study."""
    return _current_where(db, f"{UID_COLUMNS[level]} = ? AND +s.id = ?", uid, study_row)


def of_patient(db: sqlite3.Connection, patient: int, study: str) -> list[StoredFile]:
    """Return the current files that a study has under one row of `patients`."""
    return _current_where(db, "s.uid = ? AND +s.parent = ?", study, patient)


def arrivals_by_minute(db: sqlite3.Connection, since: float, noticed: int) -> list[tuple[str, str, int, int]]:
    """Sum up by minute and sender the studies that have grown since then, or have a file after the number `noticed`.

    Each row has the first time of arrival, the sender, and the numbers of instances and bytes.
    """
    sql = f"""SELECT min(i.received), i.source, count(*), sum(i.data_length) FROM {STUDY_JOIN} WHERE s.uid IN (
        SELECT study FROM stock WHERE arrived >= ? UNION SELECT s.uid FROM {STUDY_JOIN} WHERE i.id > ?
    ) GROUP BY substr(i.received, 1, 12), i.source"""
    return db.execute(sql, (since, noticed)).fetchall()


def totals_by_syntax(db: sqlite3.Connection) -> list[tuple[str, int, int]]:
    """Return each transfer syntax with its numbers of instances and bytes."""
    return db.execute("SELECT syntax, count(*), sum(data_length) FROM instances GROUP BY 1").fetchall()


def largest_recent_length(db: sqlite3.Connection) -> int:
    """Return the length of the largest of the last hundred instances, or 1 if there is none."""
    sql = "SELECT coalesce(max(data_length), 1) FROM (SELECT data_length FROM instances ORDER BY id DESC LIMIT 100)"
    return int(db.execute(sql).fetchone()[0])


def missing_from_fresh(db: sqlite3.Connection) -> dict[int, str]:
    """Return the UIDs, by file number, of the instances that the attached index `fresh` lacks."""
    return dict(db.execute("SELECT id, uid FROM main.instances WHERE id NOT IN (SELECT id FROM fresh.instances)"))


def merged(levels: Iterable[str]) -> Attributes:
    """Join the `attributes` columns of several levels. The later ones win."""
    return {key: value for level in levels for key, value in index.load(level).items()}


def _instance(row: tuple[int, str, str, str, str, str, str, str, str]) -> Instance:
    return Instance(*row[:6], merged(row[6:]))


def _current_where(db: sqlite3.Connection, where: str, *values: object) -> list[StoredFile]:
    """Return the current files that meet an SQL condition on the instance `i`, its series `e` and its study `s`."""
    rows = db.execute(f"SELECT {_JOINED_COLUMNS} FROM {STUDY_JOIN} WHERE {where} ORDER BY 1", values)
    return [StoredFile(*row) for row in rows]


def newest_classes_and_syntaxes(db: sqlite3.Connection, count: int) -> set[tuple[str, str]]:
    """Return each pair of SOP class and transfer syntax among the newest `count` instances."""
    sql = "SELECT DISTINCT * FROM (SELECT sop_class, syntax FROM instances ORDER BY id DESC LIMIT ?)"
    return set(db.execute(sql, (count,)))
