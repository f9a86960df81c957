"""The queue's rows, and every change of a job's state. The caller holds a transaction of the index."""

import sqlite3
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from enum import IntEnum, StrEnum

from appliance.errors import ApplianceError
from appliance.settings.values import Settings
from appliance.system import clock

MAX_HISTORY = 1000


class JobState(StrEnum):
    PENDING = "pending"
    FAILED = "failed"  # The retry list.
    DONE = "done"
    DROPPED = "dropped"


class Priority(IntEnum):
    LOW = -1
    NORMAL = 0
    HIGH = 1


@dataclass(frozen=True)
class Job:
    id: int
    kind: str
    station: str
    subject: str
    priority: int
    state: str
    attempts: int
    due: float
    created: str
    total: int
    done: int
    reason: str


_COLUMNS = ", ".join(field.name for field in fields(Job))
# A job that is due later than any wait could make it was put off by a clock that has since been set back.
_IS_DUE = "state = 'pending' AND (due <= :now OR due > :now + :interval)"


def add(db: sqlite3.Connection, kind: str, station: str, subject: str, items: Sequence[str], priority: Priority) -> Job:
    row = astuple(Job(0, kind, station, subject, priority, JobState.PENDING, 0, 0, clock.now(), len(items), 0, ""))
    (number,) = db.execute(f"INSERT INTO jobs VALUES (NULL{', ?' * (len(row) - 1)}) RETURNING id", row[1:]).fetchone()
    db.executemany("INSERT INTO job_items VALUES (?, ?, ?, NULL)", ((number, uid, at) for at, uid in enumerate(items)))
    return get(db, number)


def get(db: sqlite3.Connection, number: int) -> Job:
    if not (row := db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE id = ?", (number,)).fetchone()):
        raise ApplianceError(f"there is no job {number}; `job list` shows them")
    return Job(*row)


def newest_first(db: sqlite3.Connection, states: Collection[str], station: str | None) -> Iterator[Job]:
    where = f"state IN ({', '.join('?' * len(states))}) AND coalesce(station = ?, 1)"
    rows = db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE {where} ORDER BY id DESC", (*states, station))
    return (Job(*row) for row in rows)


def counts(db: sqlite3.Connection, state: JobState) -> dict[str, int]:
    """By station."""
    return dict(db.execute("SELECT station, count(*) FROM jobs WHERE state = ? GROUP BY station", (state,)))


def due(db: sqlite3.Connection, settings: Settings, each: int) -> list[Job]:
    """Each station's next few, so that one with a long line hides no other."""
    sql = f"SELECT {_COLUMNS} FROM jobs WHERE {_IS_DUE} AND station = :station ORDER BY priority DESC, id LIMIT :each"
    values = {"now": time.time(), "interval": settings.retry_interval_s, "each": each}
    return [Job(*row) for name in counts(db, JobState.PENDING) for row in db.execute(sql, values | {"station": name})]


def waiting_items(db: sqlite3.Connection, job: Job) -> list[str]:
    rows = db.execute("SELECT uid FROM job_items WHERE job = ? AND failure IS NULL ORDER BY position", (job.id,))
    return [uid for (uid,) in rows]


def failed_items(db: sqlite3.Connection, job: Job) -> dict[str, str]:
    sql = "SELECT uid, failure FROM job_items WHERE job = ? AND failure IS NOT NULL ORDER BY position"
    return dict(db.execute(sql, (job.id,)))


def note_items(db: sqlite3.Connection, job: Job, results: Mapping[str, str | None]) -> None:
    """None is success, and a text the reason for a failure that trying again would not mend."""
    for uid, failure in results.items():
        if failure:
            db.execute("UPDATE job_items SET failure = ? WHERE job = ? AND uid = ?", (failure, job.id, uid))
        elif db.execute("DELETE FROM job_items WHERE job = ? AND uid = ?", (job.id, uid)).rowcount:
            # A job that gets further each time is not given up.
            db.execute("UPDATE jobs SET done = done + 1, attempts = 0 WHERE id = ?", (job.id,))


def conclude(db: sqlite3.Connection, number: int, reason: str, settings: Settings) -> Job:
    """End an attempt. `reason` says why items are still waiting, if any are."""
    if (job := get(db, number)).state != JobState.PENDING:  # The operator was quicker.
        return job
    if waiting_items(db, job):
        _put_off(db, "id = :id", {"id": number}, reason, settings)
    elif failures := failed_items(db, job):
        _end(db, job, JobState.FAILED, f"{len(failures)} of {job.total} failed: {next(iter(failures.values()))}")
    else:
        _end(db, job, JobState.DONE, "")
    return get(db, number)


def put_off_station(
    db: sqlite3.Connection, station: str, but: Collection[int], reason: str, settings: Settings
) -> None:
    """One call that fails counts for every job that was due, so a dead station costs one call in each interval."""
    others = f"id NOT IN ({', '.join(map(str, but))})"
    _put_off(db, f"{_IS_DUE} AND station = :station AND {others}", {"station": station}, reason, settings)


def retry(db: sqlite3.Connection, job: Job) -> None:
    db.execute("UPDATE job_items SET failure = NULL WHERE job = ?", (job.id,))
    db.execute("UPDATE jobs SET state = 'pending', attempts = 0, due = 0 WHERE id = ?", (job.id,))


def drop(db: sqlite3.Connection, job: Job, who: str) -> None:
    _end(db, job, JobState.DROPPED, f"by {who}" + (f", after: {job.reason}" if job.reason else ""))


def _put_off(db: sqlite3.Connection, where: str, values: Mapping[str, object], reason: str, settings: Settings) -> None:
    db.execute(
        "UPDATE jobs SET attempts = attempts + 1, due = :now + :interval, reason = :reason, "
        f"state = iif(attempts >= :retries, 'failed', 'pending') WHERE {where}",
        {"now": time.time(), "interval": settings.retry_interval_s, "retries": settings.retry_count, "reason": reason}
        | dict(values),
    )


def _end(db: sqlite3.Connection, job: Job, state: JobState, reason: str) -> None:
    db.execute("UPDATE jobs SET state = ?, reason = ?, due = ? WHERE id = ?", (state, reason, time.time(), job.id))
    if state is not JobState.FAILED:
        db.execute("DELETE FROM job_items WHERE job = ?", (job.id,))
        oldest = "SELECT id FROM jobs WHERE state IN ('done', 'dropped') ORDER BY due DESC LIMIT -1 OFFSET ?"
        db.execute(f"DELETE FROM jobs WHERE id IN ({oldest})", (MAX_HISTORY,))
