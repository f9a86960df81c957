"""The index's record of where each file's copies are. The caller holds a transaction for what writes."""

import json
import sqlite3
import time
from collections.abc import Iterable
from dataclasses import dataclass

from appliance import durable
from appliance.archive.files import Files

ONLINE = ""  # The data disk, in the place of a volume's id.

_DISCARD = "INSERT OR IGNORE INTO discards (volume, path)"
_IS_INDEXED = (
    "(EXISTS (SELECT 1 FROM instances WHERE id = {0}) OR EXISTS (SELECT 1 FROM earlier_versions WHERE id = {0}))"
)


@dataclass(frozen=True)
class Copy:
    """One copy of a stored file on a volume."""

    volume: str
    volume_name: str
    path: str
    is_sound: bool = True


def of_file(db: sqlite3.Connection, number: int) -> list[Copy]:
    """Return a file's copies on volumes: the undamaged ones first, and of those the quickest to read."""
    rows = db.execute(
        "SELECT c.volume, v.name, c.path, d.fault IS NULL FROM copies c JOIN volumes v ON v.id = c.volume "
        "LEFT JOIN damage d USING (file, volume) WHERE c.file = ? ORDER BY 4 DESC, v.wait_s + 1e6 / v.bytes_per_s",
        (number,),
    )
    return [Copy(volume, name, path, bool(is_sound)) for volume, name, path, is_sound in rows]


def know_volume(db: sqlite3.Connection, volume: str, name: str) -> None:
    db.execute("INSERT OR IGNORE INTO volumes (id, name, scrubbed) VALUES (?, ?, ?)", (volume, name, time.time()))


def add(db: sqlite3.Connection, number: int, copy: Copy) -> None:
    know_volume(db, copy.volume, copy.volume_name)
    db.execute("UPDATE volumes SET changes = changes + 1 WHERE id = ?", (copy.volume,))
    if is_damaged(db, number, copy.volume):  # The repair has another name if the instance was sent again.
        replaced = "SELECT volume, path FROM copies WHERE (file, volume) = (?, ?) AND path != ?"
        db.execute(f"{_DISCARD} {replaced}", (number, copy.volume, copy.path))
    db.execute("INSERT OR REPLACE INTO copies (file, volume, path) VALUES (?, ?, ?)", (number, copy.volume, copy.path))
    clear_damage(db, number, copy.volume)
    if is_away(db, number):  # It had lost its last volume.
        clear_damage(db, number, ONLINE)


def is_recorded(db: sqlite3.Connection, volume: str, path: str) -> bool:
    """Tell whether the index knows a volume's file, as a copy or as one that is to be removed."""
    sql = " UNION ".join(f"SELECT 1 FROM {table} WHERE (volume, path) = (?1, ?2)" for table in ("copies", "discards"))
    return db.execute(sql, (volume, path)).fetchone() is not None


def is_indexed(db: sqlite3.Connection, number: int) -> bool:
    return bool(db.execute(f"SELECT {_IS_INDEXED.format(':n')}", {"n": number}).fetchone()[0])


def is_earlier(db: sqlite3.Connection, number: int) -> bool:
    return db.execute("SELECT 1 FROM earlier_versions WHERE id = ?", (number,)).fetchone() is not None


def is_damaged(db: sqlite3.Connection, number: int, volume: str) -> bool:
    return db.execute("SELECT 1 FROM damage WHERE file = ? AND volume = ?", (number, volume)).fetchone() is not None


def is_away(db: sqlite3.Connection, number: int) -> bool:
    return db.execute("SELECT 1 FROM away WHERE file = ?", (number,)).fetchone() is not None


def count_away(db: sqlite3.Connection) -> int:
    return int(
        db.execute("SELECT count(*) FROM away WHERE file NOT IN (SELECT id FROM earlier_versions)").fetchone()[0]
    )


def not_at_hand(db: sqlite3.Connection, numbers: Iterable[int]) -> set[int]:
    """Return the numbers of the files that have left the data disk, or whose online copy is known to be damaged."""
    listed = "file IN (SELECT value FROM json_each(:listed))"
    sql = f"SELECT file FROM away WHERE {listed} UNION SELECT file FROM damage WHERE volume = '' AND {listed}"
    return {number for (number,) in db.execute(sql, {"listed": json.dumps(list(numbers))})}


def lost(db: sqlite3.Connection, numbers: Iterable[int]) -> set[int]:
    """Return the numbers of the files of which no good copy is known, online or on a volume."""
    return {number for number in not_at_hand(db, numbers) if not any(copy.is_sound for copy in of_file(db, number))}


def mark_away(db: sqlite3.Connection, numbers: Iterable[int], *, unsure: bool) -> None:
    db.executemany("INSERT OR REPLACE INTO away (file, unsure) VALUES (?, ?)", ((number, unsure) for number in numbers))


def set_damage(db: sqlite3.Connection, number: int, volume: str, fault: str) -> None:
    db.execute("INSERT OR REPLACE INTO damage (file, volume, fault) VALUES (?, ?, ?)", (number, volume, fault))


def clear_damage(db: sqlite3.Connection, number: int, volume: str) -> None:
    db.execute("DELETE FROM damage WHERE file = ? AND volume = ?", (number, volume))


def hand_over(db: sqlite3.Connection, old: int, new: int) -> None:
    """Transfer a file's copies to the new number that the same content got when it came again.

    They are as good as they were.
    """
    clear_damage(db, old, ONLINE)
    db.execute("DELETE FROM away WHERE file = ?", (old,))
    for table in ("copies", "damage"):
        db.execute(f"UPDATE OR REPLACE {table} SET file = ? WHERE file = ?", (new, old))


def discard(db: sqlite3.Connection, number: int) -> None:
    """Forget a file's copies, and queue them for removal from the data disk and the volumes."""
    db.execute(
        "UPDATE volumes SET changes = changes + 1 WHERE id IN (SELECT volume FROM copies WHERE file = ?)", (number,)
    )
    db.execute(f"{_DISCARD} SELECT volume, path FROM copies WHERE file = ?", (number,))
    db.execute(f"{_DISCARD} VALUES (?, ?)", (ONLINE, number))
    for table in ("copies", "away", "damage"):
        db.execute(f"DELETE FROM {table} WHERE file = ?", (number,))


def is_unsettled(db: sqlite3.Connection) -> bool:
    sql = "SELECT EXISTS (SELECT 1 FROM away WHERE unsure) OR EXISTS (SELECT 1 FROM discards WHERE volume = '')"
    return bool(db.execute(sql).fetchone()[0])


def settle(db: sqlite3.Connection, files: Files) -> None:
    """Remove discarded online files, and check on the disk whether the files marked `unsure` are still there.

    It is the last step of a free, a recall or a deletion, and the first after a crash in one.
    """
    gone = [int(path) for (path,) in db.execute("SELECT path FROM discards WHERE volume = ''")]
    unsure = [number for (number,) in db.execute("SELECT file FROM away WHERE unsure")]
    for number in gone:
        files.remove(number)
    for directory in {files.path(number).parent for number in (*gone, *unsure)}:
        if directory.exists():
            durable.sync_directory(directory)
    db.execute("DELETE FROM discards WHERE volume = ''")
    db.executemany("DELETE FROM away WHERE file = ?", ((n,) for n in unsure if files.path(n).exists()))
    db.execute("DELETE FROM damage WHERE volume = '' AND file IN (SELECT file FROM away WHERE unsure)")
    db.execute("UPDATE away SET unsure = 0 WHERE unsure")


def take_from_fresh(db: sqlite3.Connection) -> None:
    """Merge the copy records of the attached index `fresh`, before `reindex` replaces the tables.

    It adds the copies named by new stub files, and marks a file `unsure` if the two indexes disagree on whether
    it is online.
    """
    volume = "id, name, wait_s, bytes_per_s, scrub_after, scrubbed, backed_up, changes"
    db.execute(f"INSERT OR IGNORE INTO main.volumes ({volume}) SELECT {volume} FROM fresh.volumes")
    db.execute(
        "INSERT OR IGNORE INTO main.copies (file, volume, path) "
        f"SELECT file, volume, path FROM fresh.copies WHERE NOT {_IS_INDEXED.format('file')}"
    )
    db.execute("UPDATE main.away SET unsure = 1 WHERE file NOT IN (SELECT file FROM fresh.away)")
    db.execute("INSERT OR IGNORE INTO main.away (file, unsure) SELECT file, 1 FROM fresh.away")


def drop_orphans(db: sqlite3.Connection) -> None:
    for table in ("copies", "away", "damage"):
        db.execute(f"DELETE FROM {table} WHERE NOT {_IS_INDEXED.format('file')}")
