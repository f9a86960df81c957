"""The durable job queue: its rows, and every change of a job's state. The caller holds a transaction of the index."""

import json
import sqlite3
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from enum import Enum, StrEnum, auto
from typing import Any

from appliance import clock
from appliance.errors import NotFoundError
from appliance.jobs import items
from appliance.scu.priority import Priority
from appliance.settings.values import Settings

MAX_HISTORY = 1000
REFUSALS = "refusals"  # In the detail of a step's job: how often the station has answered it with an error.


class Kind(StrEnum):
    SEND = "send"
    REPORT = "report"  # Of storage commitment.
    STEP = "mpps"
    STEP_EVENT = "mpps-event"
    CONTENT = "study-content"
    AVAILABILITY = "availability"
    POLL = "poll"
    PULL = "pull"
    RECALL = "recall"
    RELEASE = "release"  # Of a study's online copy.
    CHANGE = "change"  # News of a correction.
    PREFETCH = "prefetch"
    MIGRATOR = "migrator"
    DELETE_COMMITTED = "delete-committed"


class JobState(StrEnum):
    PENDING = "pending"
    FAILED = "failed"  # The retry list.
    DONE = "done"
    DROPPED = "dropped"


class Next(Enum):
    """What happens to a job after an attempt."""

    DONE = auto()
    AGAIN = auto()  # This try counts.
    STATION_DOWN = auto()  # It counts for all that station's jobs.
    LATER = auto()  # Nothing went wrong; the job is waiting for something.
    FAILED = auto()


@dataclass(frozen=True)
class Verdict:
    """The outcome of one attempt at a job: what happens next, and why."""

    next: Next
    reason: str = ""
    wait_s: float = 0
    token: str | None = None  # The wait holds only while the job has this token.


@dataclass(frozen=True)
class Job:
    id: int
    kind: str
    station: str
    subject: str
    priority: int
    state: str
    attempts: int
    created: str
    total: int
    done: int
    reason: str
    hours: str | None
    token: str | None


_COLUMNS = ", ".join(field.name for field in fields(Job))
# If a job was put off in what is now the future, the clock has been set back.
_IS_DUE = "state = 'pending' AND (due <= :now OR touched > :now + 5)"
# A later version's jobs wait, untouched, for it to come back.
_IS_KNOWN = f"kind IN ({', '.join(repr(kind.value) for kind in Kind)})"
# An open message of the same kind, for the same station, about the same step or study as the job `{0}`.
_ITS_OWN = (
    "SELECT 1 FROM jobs f INDEXED BY jobs_by_subject WHERE f.subject = {0}.subject AND f.station = {0}.station "
    "AND f.kind = {0}.kind AND f.state IN ('pending', 'failed')"
)
_IS_STUCK = f"f.state = 'failed' OR json_extract(f.detail, '$.{REFUSALS}') > 1"
# The messages of one step, and the notices about one study, go in order. Different steps keep their order too, but
# pass one that is on the retry list or that the station has refused twice.
_IS_NEXT = f"""(kind NOT IN ('{Kind.STEP}', '{Kind.STEP_EVENT}', '{Kind.CHANGE}') OR NOT (
    EXISTS ({_ITS_OWN.format("j")} AND f.id < j.id)
    OR kind = '{Kind.STEP}' AND EXISTS (
        SELECT 1 FROM jobs e WHERE e.state = 'pending' AND e.station = j.station AND e.priority = j.priority
        AND e.id < j.id AND e.kind = j.kind AND NOT EXISTS ({_ITS_OWN.format("e")} AND ({_IS_STUCK})))))"""


def add(
    db: sqlite3.Connection,
    kind: Kind,
    station: str,
    subject: str,
    *,
    priority: Priority = Priority.NORMAL,
    wait_s: float = 0,
    lasts_s: float | None = None,
    hours: str | None = None,
    detail: Mapping[str, Any] | None = None,
) -> int:
    now = time.time()
    times = (clock.now(), now + wait_s, now, None if lasts_s is None else now + lasts_s)
    cursor = db.execute(
        "INSERT INTO jobs (kind, station, subject, priority, hours, detail, created, due, touched, expires) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (kind, station, subject, priority, hours, json.dumps(detail or {}), *times),
    )
    assert cursor.lastrowid
    return cursor.lastrowid


def gather(db: sqlite3.Connection, kind: Kind, station: str, subject: str, wait_s: float, hours: str = "") -> int:
    """Find or add the job that collects a study while it arrives, and return its number.

    The job is put off until the study has been quiet for `wait_s`.
    """
    now = time.time()
    row = db.execute(
        "UPDATE jobs SET due = max(due, :now + :wait), touched = :now WHERE id = (SELECT max(id) FROM jobs "
        "INDEXED BY jobs_by_subject WHERE subject = :subject AND station = :station AND kind = :kind "
        # A notification that is due may have read the study already. A send looks for more before it ends.
        f"AND state = 'pending' AND hours = :hours AND token IS NULL AND (kind = '{Kind.SEND}' OR due > :now + 1)"
        ") RETURNING id",
        {"now": now, "wait": wait_s, "subject": subject, "station": station, "kind": kind, "hours": hours},
    ).fetchall()
    return int(row[0][0]) if row else add(db, kind, station, subject, wait_s=wait_s, hours=hours)


def add_items(db: sqlite3.Connection, job: int, new: Iterable[items.Item]) -> None:
    count = sum(items.put(db, job, item) for item in new)
    db.execute("UPDATE jobs SET total = total + ? WHERE id = ?", (count, job))


def finish_item(db: sqlite3.Connection, job: int, item: items.Item) -> None:
    if items.remove(db, job, item):
        # A job that gets further each time is not given up.
        db.execute("UPDATE jobs SET done = done + 1, attempts = 0 WHERE id = ?", (job,))


def get(db: sqlite3.Connection, number: int) -> Job:
    if not (job := _first(db, "id = ?", number)):
        raise NotFoundError(f"there is no job {number}; `job list` shows them")
    return job


def if_open(db: sqlite3.Connection, number: int) -> Job | None:
    return _first(db, "id = ? AND state IN ('pending', 'failed')", number)


def with_token(db: sqlite3.Connection, token: str) -> Job | None:
    return _first(db, "token = ?", token)


def detail(db: sqlite3.Connection, job: Job) -> Any:
    return json.loads(db.execute("SELECT detail FROM jobs WHERE id = ?", (job.id,)).fetchone()[0])


def newest_first(db: sqlite3.Connection, states: Collection[str], station: str | None) -> Iterator[Job]:
    where = f"state IN ({', '.join('?' * len(states))}) AND coalesce(station = ?, 1)"
    rows = db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE {where} ORDER BY id DESC", (*states, station))
    return (Job(*row) for row in rows)


def counts(db: sqlite3.Connection, state: JobState) -> dict[str, int]:
    """Count the jobs in this state, by station."""
    return dict(db.execute("SELECT station, count(*) FROM jobs WHERE state = ? GROUP BY station", (state,)))


def count_pending(db: sqlite3.Connection, kind: Kind, station: str) -> int:
    sql = "SELECT count(*) FROM jobs WHERE state = 'pending' AND station = ? AND kind = ?"
    return int(db.execute(sql, (station, kind)).fetchone()[0])


def has_pending(db: sqlite3.Connection, subject: str) -> bool:
    return db.execute("SELECT 1 FROM jobs WHERE subject = ? AND state = 'pending'", (subject,)).fetchone() is not None


def has_recent(db: sqlite3.Connection, kind: Kind, station: str, subject: str, within_s: float) -> bool:
    """Whether such a job is open, or was done within that time."""
    sql = (
        "SELECT 1 FROM jobs INDEXED BY jobs_by_subject WHERE subject = ? AND station = ? AND kind = ? "
        "AND (state IN ('pending', 'failed') OR (state = 'done' AND due > ?))"
    )
    return db.execute(sql, (subject, station, kind, time.time() - within_s)).fetchone() is not None


def first_open_about(
    db: sqlite3.Connection, subject: str, kinds: Collection[Kind], uids: Collection[str], item_kinds: Collection[Kind]
) -> Job | None:
    """Return an open job that is of `kinds` and has this subject, or is of `item_kinds` and has one of these items."""
    listed = "IN (SELECT value FROM json_each(?))"
    sql = (
        f"SELECT {_COLUMNS} FROM jobs WHERE state IN ('pending', 'failed') AND (subject = ? AND kind {listed} "
        f"OR kind {listed} AND EXISTS (SELECT 1 FROM job_items WHERE job = jobs.id AND +uid {listed})) LIMIT 1"
    )
    row = db.execute(sql, (subject, *(json.dumps([*one]) for one in (kinds, item_kinds, uids)))).fetchone()
    return Job(*row) if row else None


def pending_for(db: sqlite3.Connection, station: str, subject: str | None = None) -> list[Job]:
    where = "state = 'pending' AND station = :station" + ("" if subject is None else " AND subject = :subject")
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM jobs WHERE {where} ORDER BY id", {"station": station, "subject": subject}
    )
    return [Job(*row) for row in rows]


def due(db: sqlite3.Connection, each: int) -> list[Job]:
    """Return the due jobs: up to `each` of every station's commitment reports, and as many of its other jobs.

    The limit is for each of those apart, so that one long backlog hides no other.
    """
    where = f"{_IS_DUE} AND {_IS_KNOWN} AND station = :station AND (kind = '{Kind.REPORT}') = :reports AND {_IS_NEXT}"
    sql = f"SELECT {_COLUMNS} FROM jobs j WHERE {where} ORDER BY priority DESC, id LIMIT :each"
    values = {"now": time.time(), "each": each}
    lines = ({"station": name, "reports": one} for name in counts(db, JobState.PENDING) for one in (True, False))
    return [Job(*row) for line in lines for row in db.execute(sql, values | line)]


def is_due(db: sqlite3.Connection, number: int) -> bool:
    sql = f"SELECT 1 FROM jobs WHERE id = :id AND {_IS_DUE}"
    return db.execute(sql, {"id": number, "now": time.time()}).fetchone() is not None


def set_token(db: sqlite3.Connection, job: Job, token: str | None) -> None:
    db.execute("UPDATE jobs SET token = ? WHERE id = ?", (token, job.id))


def set_detail(db: sqlite3.Connection, number: int, detail: Mapping[str, Any]) -> None:
    db.execute("UPDATE jobs SET detail = ? WHERE id = ? AND state = 'pending'", (json.dumps(detail), number))


def flag_open_jobs(
    db: sqlite3.Connection, station: str, kinds: Collection[Kind], uids: Collection[str], flag: str
) -> None:
    """Set a flag in the detail of a station's open jobs that are of these kinds and have one of these items."""
    listed = "IN (SELECT value FROM json_each(?))"
    db.execute(
        "UPDATE jobs SET detail = json_set(detail, ?, json('true')) WHERE state IN ('pending', 'failed') "
        f"AND station = ? AND kind {listed} AND EXISTS (SELECT 1 FROM job_items WHERE job = jobs.id AND +uid {listed})",
        (f"$.{flag}", station, json.dumps([*kinds]), json.dumps([*uids])),
    )


def set_progress(db: sqlite3.Connection, job: Job, done: int, total: int) -> None:
    """Record the progress of a job that has no items to count it by."""
    db.execute("UPDATE jobs SET done = ?, total = ? WHERE id = ?", (done, total, job.id))


def conclude(db: sqlite3.Connection, number: int, verdict: Verdict, settings: Settings) -> Job:
    """Apply an attempt's verdict to its job, and return the job as it then is."""
    job = get(db, number)
    if job.state != JobState.PENDING or verdict.token not in (None, job.token):  # Someone else was quicker.
        return job
    if verdict.next is Next.LATER:
        sql = "UPDATE jobs SET due = :now + :wait, touched = :now, reason = :reason WHERE id = :id"
        db.execute(sql, {"now": time.time(), "wait": verdict.wait_s, "reason": verdict.reason, "id": number})
    elif verdict.next in (Next.AGAIN, Next.STATION_DOWN):
        _put_off(db, "id = :id", {"id": number}, verdict.reason, settings)
    elif verdict.next is Next.FAILED:
        _end(db, job, JobState.FAILED, verdict.reason)
    elif items.waiting(db, number):
        pass  # A route has added more meanwhile.
    elif failures := items.failed(db, number):
        _end(db, job, JobState.FAILED, f"{len(failures)} of {job.total} failed: {next(iter(failures.values()))}")
    else:
        _end(db, job, JobState.DONE, verdict.reason)
    return get(db, number)


def put_off_station(
    db: sqlite3.Connection, station: str, but: Collection[int], reason: str, settings: Settings
) -> None:
    """Count a failed call as a try for all of a station's due jobs, except those in `but`, and put them off.

    So a dead station costs one call in each retry interval.
    """
    others = f"id NOT IN ({', '.join(map(str, but))})"
    where = f"{_IS_DUE} AND {_IS_KNOWN} AND station = :station AND {others}"
    _put_off(db, where, {"station": station}, reason, settings)


def wake(db: sqlite3.Connection, job: Job, at_least: Priority = Priority.LOW) -> None:
    db.execute("UPDATE jobs SET due = 0, priority = max(priority, ?) WHERE id = ?", (at_least, job.id))


def forgive_tries(db: sqlite3.Connection, number: int) -> None:
    db.execute("UPDATE jobs SET attempts = 0, reason = '' WHERE id = ? AND state = 'pending'", (number,))


def retry(db: sqlite3.Connection, job: Job, running: Collection[int] = ()) -> bool:
    """Make a job due now, with all its tries, if it has failed or waits for a later try. Return whether it did.

    `running` has the ids of the jobs that `serve` is working on. A job whose own time has run out gets the usual tries.
    """
    current = if_open(db, job.id)
    if not current or current.kind not in list(Kind):
        return False
    if current.state == JobState.PENDING and (job.id in running or is_due(db, job.id)):
        return False
    items.forgive(db, job.id)
    db.execute(
        "UPDATE jobs SET state = 'pending', attempts = 0, due = 0, token = NULL, "
        "expires = iif(expires < ?, NULL, expires) WHERE id = ?",
        (time.time(), job.id),
    )
    return True


def drop(db: sqlite3.Connection, job: Job, who: str) -> None:
    _end(db, job, JobState.DROPPED, f"by {who}" + (f", after: {job.reason}" if job.reason else ""))


def forget_earlier(db: sqlite3.Connection, job: Job) -> None:
    """Delete this job's predecessors that are not pending, for a recurring kind where only the last outcome matters."""
    sql = "DELETE FROM jobs WHERE subject = ? AND station = ? AND kind = ? AND id < ? AND state != 'pending'"
    db.execute(sql, (job.subject, job.station, job.kind, job.id))


def _first(db: sqlite3.Connection, where: str, value: object) -> Job | None:
    row = db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE {where}", (value,)).fetchone()
    return Job(*row) if row else None


def _put_off(db: sqlite3.Connection, where: str, values: Mapping[str, object], reason: str, settings: Settings) -> None:
    db.execute(
        "UPDATE jobs SET attempts = attempts + 1, due = :now + :interval, touched = :now, reason = :reason, "
        f"state = iif(coalesce(expires < :now, attempts >= :retries), 'failed', 'pending') WHERE {where}",
        {"now": time.time(), "interval": settings.retry_interval_s, "retries": settings.retry_count, "reason": reason}
        | dict(values),
    )


def _end(db: sqlite3.Connection, job: Job, state: JobState, reason: str) -> None:
    sql = "UPDATE jobs SET state = ?, reason = ?, due = ?, token = NULL WHERE id = ?"
    db.execute(sql, (state, reason, time.time(), job.id))
    if state is not JobState.FAILED:
        items.clear(db, job.id)
        db.execute("UPDATE jobs SET detail = '{}' WHERE id = ?", (job.id,))
        oldest = "SELECT id FROM jobs WHERE state IN ('done', 'dropped') ORDER BY due DESC LIMIT -1 OFFSET ?"
        db.execute(f"DELETE FROM jobs WHERE id IN ({oldest})", (MAX_HISTORY,))
