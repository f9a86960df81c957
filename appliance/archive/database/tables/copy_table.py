"""Where each file's copies are: on which volumes, and whether the file has left the data disk."""

import json
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from appliance import durable
from appliance.archive.database.tables import (
    archived_table,
    damage_table,
    discard_table,
    instance_table,
    retained_table,
    volume_table,
)
from appliance.archive.database.tables.instance_table import IS_INDEXED, STUDY_JOIN
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import Files, StoredFile
from appliance.encoding.dataset.attributes import Attributes

_NOT_AT_HAND = "({0} IN (SELECT file FROM away) OR {0} IN (SELECT file FROM damage WHERE volume = ''))"


@dataclass(frozen=True)
class Copy:
    """One copy of a stored file on a volume."""

    volume: str
    volume_name: str
    path: str
    is_sound: bool = True


@dataclass(frozen=True)
class StudyCopies:
    """How much of a study is stored where. Only good copies of current instances count."""

    instances: int
    bytes: int
    online: int
    volumes: list[tuple[str, str, int]]  # The id, the name and the number of instances.


def add(db: sqlite3.Connection, number: int, copy: Copy) -> None:
    volume_table.know(db, copy.volume, copy.volume_name)
    volume_table.add_changes(db, copy.volume)
    if damage_table.is_damaged(db, number, copy.volume):  # The repair has another name if the instance was sent again.
        discard_table.add_replaced_copy(db, number, copy.volume, copy.path)
    db.execute("INSERT OR REPLACE INTO copies (file, volume, path) VALUES (?, ?, ?)", (number, copy.volume, copy.path))
    damage_table.clear(db, number, copy.volume)
    if is_away(db, number):  # It had lost its last volume.
        damage_table.clear(db, number, ONLINE)


def mark_away(db: sqlite3.Connection, numbers: Iterable[int], *, unsure: bool) -> None:
    db.executemany("INSERT OR REPLACE INTO away (file, unsure) VALUES (?, ?)", ((number, unsure) for number in numbers))


def hand_over(db: sqlite3.Connection, old: int, new: int) -> None:
    """Transfer a file's copies to the new number that the same content got when it came again.

    They are as good as they were.
    """
    damage_table.clear(db, old, ONLINE)
    db.execute("DELETE FROM away WHERE file = ?", (old,))
    db.execute("UPDATE OR REPLACE copies SET file = ? WHERE file = ?", (new, old))
    damage_table.hand_over(db, old, new)


def discard(db: sqlite3.Connection, number: int) -> None:
    """Forget a file's copies, and queue them for removal from the data disk and the volumes."""
    volume_table.add_change_to_holders(db, number)
    discard_table.add_file(db, number)
    db.execute("DELETE FROM copies WHERE file = ?", (number,))
    db.execute("DELETE FROM away WHERE file = ?", (number,))
    damage_table.forget_file(db, number)


def forget_volume(db: sqlite3.Connection, volume: str) -> None:
    """Forget the copies on a volume, with their damage and with those that were still to be removed."""
    db.execute("DELETE FROM copies WHERE volume = ?", (volume,))
    damage_table.forget_volume(db, volume)
    discard_table.forget_volume(db, volume)
    archived_table.forget_volume(db, volume)
    retained_table.forget_volume(db, volume)


def is_unsettled(db: sqlite3.Connection) -> bool:
    sql = "SELECT EXISTS (SELECT 1 FROM away WHERE unsure) OR EXISTS (SELECT 1 FROM discards WHERE volume = '')"
    return bool(db.execute(sql).fetchone()[0])


def settle(db: sqlite3.Connection, files: Files) -> None:
    """Remove discarded online files, and check on the disk whether the files marked `unsure` are still there.

    It is the last step of a free, a recall or a deletion, and the first after a crash in one.
    """
    gone = [int(path) for path in discard_table.paths_on(db, ONLINE)]
    unsure = [number for (number,) in db.execute("SELECT file FROM away WHERE unsure")]
    for number in gone:
        files.remove(number)
    for directory in {files.path(number).parent for number in (*gone, *unsure)}:
        if directory.exists():
            durable.sync_directory(directory)
    discard_table.forget_volume(db, ONLINE)
    db.executemany("DELETE FROM away WHERE file = ?", ((n,) for n in unsure if files.path(n).exists()))
    damage_table.clear_unsure(db)
    db.execute("UPDATE away SET unsure = 0 WHERE unsure")


def take_from_fresh(db: sqlite3.Connection) -> None:
    """Merge the copy records of the attached index `fresh`, before `reindex` replaces the tables.

    It adds the copies named by new stub files, and marks a file `unsure` if the two indexes disagree on whether
    it is online.
    """
    volume_table.take_from_fresh(db)
    db.execute(
        "INSERT OR IGNORE INTO main.copies (file, volume, path) "
        f"SELECT file, volume, path FROM fresh.copies WHERE NOT {IS_INDEXED.format('file')}"
    )
    db.execute("UPDATE main.away SET unsure = 1 WHERE file NOT IN (SELECT file FROM fresh.away)")
    db.execute("INSERT OR IGNORE INTO main.away (file, unsure) SELECT file, 1 FROM fresh.away")


def drop_orphans(db: sqlite3.Connection) -> None:
    db.execute(f"DELETE FROM copies WHERE NOT {IS_INDEXED.format('file')}")
    db.execute(f"DELETE FROM away WHERE NOT {IS_INDEXED.format('file')}")
    damage_table.drop_orphans(db)


def of_file(db: sqlite3.Connection, number: int) -> list[Copy]:
    """Return a file's copies on volumes: the undamaged ones first, and of those the quickest to read."""
    rows = db.execute(
        "SELECT c.volume, v.name, c.path, d.fault IS NULL FROM copies c JOIN volumes v ON v.id = c.volume "
        "LEFT JOIN damage d USING (file, volume) WHERE c.file = ? ORDER BY 4 DESC, v.wait_s + 1e6 / v.bytes_per_s",
        (number,),
    )
    return [Copy(volume, name, path, bool(is_sound)) for volume, name, path, is_sound in rows]


def is_copy(db: sqlite3.Connection, volume: str, path: str) -> bool:
    return db.execute("SELECT 1 FROM copies WHERE (volume, path) = (?, ?)", (volume, path)).fetchone() is not None


def is_recorded(db: sqlite3.Connection, volume: str, path: str) -> bool:
    """Tell whether the index knows a volume's file, as a copy or as one that is to be removed."""
    return is_copy(db, volume, path) or discard_table.has(db, volume, path) or retained_table.has(db, volume, path)


def is_away(db: sqlite3.Connection, number: int) -> bool:
    return db.execute("SELECT 1 FROM away WHERE file = ?", (number,)).fetchone() is not None


def count_away(db: sqlite3.Connection) -> int:
    sql = "SELECT count(*) FROM away WHERE file NOT IN (SELECT id FROM earlier_versions)"
    return int(db.execute(sql).fetchone()[0])


def not_at_hand(db: sqlite3.Connection, numbers: Iterable[int]) -> set[int]:
    """Return the numbers of the files that have left the data disk, or whose online copy is known to be damaged."""
    listed = "file IN (SELECT value FROM json_each(:listed))"
    sql = f"SELECT file FROM away WHERE {listed} UNION SELECT file FROM damage WHERE volume = '' AND {listed}"
    return {number for (number,) in db.execute(sql, {"listed": json.dumps(list(numbers))})}


def lost(db: sqlite3.Connection, numbers: Iterable[int]) -> set[int]:
    """Return the numbers of the files of which no good copy is known, online or on a volume."""
    return {number for number in not_at_hand(db, numbers) if not any(copy.is_sound for copy in of_file(db, number))}


def of_study(db: sqlite3.Connection, rows: Collection[int]) -> StudyCopies:
    """Count the copies of these rows of `studies`."""
    own = f"{STUDY_JOIN} WHERE s.id IN ({', '.join('?' * len(rows))})"
    sql = f"SELECT count(*), sum(data_length), sum(NOT {_NOT_AT_HAND.format('i.id')}) FROM {own}"
    instances, size, online = db.execute(sql, [*rows]).fetchone()
    sql = (
        "SELECT v.id, v.name, count(*) FROM sound_copies JOIN volumes v ON v.id = volume "
        f"WHERE file IN (SELECT i.id FROM {own}) GROUP BY 1 ORDER BY 2"
    )
    return StudyCopies(instances, size, online, db.execute(sql, [*rows]).fetchall())


def on_volume_after(db: sqlite3.Connection, volume: str, after: int, most: int) -> list[tuple[StoredFile, str]]:
    """Return the next files that have a copy on a volume, each with its path there."""
    sql = "SELECT file, path FROM copies WHERE +volume = ? AND file > ? ORDER BY 1 LIMIT ?"
    paths = dict(db.execute(sql, (volume, after, most)))
    return [(file, paths[file.number]) for file in instance_table.numbered(db, paths)]


def instances_on(db: sqlite3.Connection, volume: str) -> Iterator[tuple[str, str, str, str, Attributes]]:
    """Yield the path, SOP class, UID, syntax and attributes of each current instance on a volume.

    They come by patient, study and series. It reads study by study, so that no large result has to be sorted.
    """
    studies = f"SELECT DISTINCT s.parent, s.id FROM {STUDY_JOIN} JOIN copies c ON c.file = i.id WHERE c.volume = ?"
    for _, study in sorted(db.execute(studies, (volume,))):
        rows = db.execute(
            "SELECT c.path, i.sop_class, i.uid, i.syntax, s.attributes, e.attributes, i.attributes "
            f"FROM {STUDY_JOIN} JOIN copies c ON c.file = i.id AND c.volume = ? WHERE s.id = ? ORDER BY e.id, i.id",
            (volume, study),
        )
        for path, sop_class, uid, syntax, *levels in rows:
            yield path, sop_class, uid, syntax, instance_table.merged(levels)


def only_on(db: sqlite3.Connection, volume: str, others: list[str]) -> list[int]:
    """Return the files on a volume that have no good copy on the data disk or on one of the `others`."""
    rows = db.execute(
        f"""SELECT file FROM copies c WHERE volume = :id AND {_NOT_AT_HAND.format("file")} AND NOT EXISTS (
            SELECT 1 FROM sound_copies WHERE file = c.file AND volume IN (SELECT value FROM json_each(:others)))""",
        {"id": volume, "others": json.dumps(others)},
    )
    return [number for (number,) in rows]


def studies_short_of(db: sqlite3.Connection, wanted: int, volumes: list[str]) -> list[str]:
    """Return the UIDs of the studies with a file that has fewer good copies on these volumes than are wanted."""
    count = "(SELECT count(*) FROM sound_copies WHERE file = {} AND +volume IN (SELECT value FROM json_each(:volumes)))"
    rows = db.execute(
        f"SELECT DISTINCT s.uid FROM {STUDY_JOIN} WHERE {count.format('i.id')} < :wanted "
        f"OR EXISTS (SELECT 1 FROM earlier_versions v WHERE v.uid = i.uid AND {count.format('v.id')} < :wanted)",
        {"wanted": wanted, "volumes": json.dumps(volumes)},
    )
    return [uid for (uid,) in rows]
