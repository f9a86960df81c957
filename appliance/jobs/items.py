"""The instances that a job has still to deal with. The caller holds a transaction of the index."""

import sqlite3
from dataclasses import dataclass


@dataclass(frozen=True)
class Item:
    """One instance that a job has to deal with.

    It includes its position, so that finishing one version of an instance does not finish a later one.
    """

    uid: str
    position: int


def put(db: sqlite3.Connection, job: int, item: Item) -> bool:
    """Add an item, in the place of any with its UID, and return whether it is new. `queue.add_items` counts it."""
    is_new = not db.execute("DELETE FROM job_items WHERE job = ? AND uid = ?", (job, item.uid)).rowcount
    db.execute("INSERT INTO job_items (job, uid, position) VALUES (?, ?, ?)", (job, item.uid, item.position))
    return is_new


def waiting(db: sqlite3.Connection, job: int) -> list[Item]:
    return _select(db, job, sent=False)


def uncommitted(db: sqlite3.Connection, job: int) -> list[Item]:
    return _select(db, job, sent=True)


def failed(db: sqlite3.Connection, job: int) -> dict[str, str]:
    sql = "SELECT uid, failure FROM job_items WHERE job = ? AND failure IS NOT NULL ORDER BY position"
    return dict(db.execute(sql, (job,)))


def remove(db: sqlite3.Connection, job: int, item: Item) -> bool:
    """Remove an item, and return whether it was there. `queue.finish_item` counts it."""
    return bool(db.execute(f"DELETE FROM job_items WHERE {_THIS}", (job, item.uid, item.position)).rowcount)


def mark_sent(db: sqlite3.Connection, job: int, item: Item, sent: bool = True) -> None:
    db.execute(f"UPDATE job_items SET sent = ? WHERE {_THIS}", (sent, job, item.uid, item.position))


def fail(db: sqlite3.Connection, job: int, item: Item, reason: str) -> None:
    """Mark an item as failed, for a reason that trying again would not mend."""
    db.execute(f"UPDATE job_items SET failure = ? WHERE {_THIS}", (reason, job, item.uid, item.position))


def forgive(db: sqlite3.Connection, job: int) -> None:
    db.execute("UPDATE job_items SET failure = NULL WHERE job = ?", (job,))


def clear(db: sqlite3.Connection, job: int) -> None:
    db.execute("DELETE FROM job_items WHERE job = ?", (job,))


_THIS = "job = ? AND uid = ? AND position = ?"


def _select(db: sqlite3.Connection, job: int, *, sent: bool) -> list[Item]:
    sql = "SELECT uid, position FROM job_items WHERE job = ? AND sent = ? AND failure IS NULL ORDER BY position"
    return [Item(*row) for row in db.execute(sql, (job, sent))]
