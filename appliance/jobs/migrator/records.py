"""The rows of migrations, their slices and their studies. The caller holds a transaction of the index."""

import sqlite3
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import date
from enum import StrEnum

from appliance import clock
from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.migrator import patients
from appliance.jobs.migrator.slices import FIRST_DAY, LAST_DAY, Found, Slice
from appliance.jobs.queue import Job, Kind

BATCH = 500  # Studies in one transaction. Ingest waits for the same lock.
WITH_DELETED, BY_SERIES = "with_deleted", "by_series"  # In the job's detail.


class StudyState(StrEnum):
    WAITING = "waiting"
    WHOLE = "whole"
    SHORT = "short"
    SURPLUS = "surplus"  # The destination has more.
    UNVERIFIED = "unverified"  # Moved without a fault, but one side gives no count.
    DELETED = "deleted"  # All or part of it was deleted here, and is left out. The rest is here.


@dataclass(frozen=True)
class Study:
    """One study of a migration, with its instance counts at the source (`expected`) and the destination (`held`)."""

    uid: str
    moment: str
    expected: int | None
    held: int | None
    state: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """What the operator chose for a migration: source, destination, dates, parallel moves and working hours."""

    source: str
    destination: str  # '' is ourselves.
    first_day: str | None
    last_day: str | None
    parallel: int
    hours: str

    @property
    def days(self) -> tuple[int, int]:
        first = date.fromisoformat(self.first_day) if self.first_day else FIRST_DAY
        last = date.fromisoformat(self.last_day) if self.last_day else LAST_DAY
        return first.toordinal(), last.toordinal()

    @property
    def root(self) -> Slice:
        return Slice(self.days if self.first_day or self.last_day else None)


@dataclass(frozen=True)
class Migration(Plan):
    id: int
    job: int
    started: str
    ended: str | None
    paused: bool
    largest: int
    largest_cut: int
    worked_s: float


_MIGRATIONS = f"SELECT {', '.join(field.name for field in fields(Migration))} FROM migrations"
_STUDIES = f"SELECT {', '.join(field.name for field in fields(Study))} FROM migration_studies"


def is_source(db: sqlite3.Connection, ae_title: str) -> bool:
    """Whether a migration from that station to us is under way, be it paused or waiting for its hours."""
    sql = "SELECT 1 FROM migrations m JOIN jobs j ON j.id = m.job WHERE source = ? AND destination = '' AND state = ?"
    return db.execute(sql, (ae_title, queue.JobState.PENDING)).fetchone() is not None


def add(db: sqlite3.Connection, plan: Plan, *, with_deleted: bool = False, by_series: bool = False) -> Migration:
    (number,) = db.execute(
        "INSERT INTO migrations (job, source, destination, first_day, last_day, parallel, hours, started) "
        "VALUES (0, :source, :destination, :first_day, :last_day, :parallel, :hours, '') RETURNING id",
        vars(plan),
    ).fetchall()[0]
    return begin(db, get(db, number), with_deleted=with_deleted, by_series=by_series)


def begin(
    db: sqlite3.Connection, migration: Migration, *, with_deleted: bool = False, by_series: bool = False
) -> Migration:
    """Queue a job that lists the source from the start. `with_deleted` has it fetch what was deleted here too."""
    job = queue.add(
        db,
        Kind.MIGRATOR,
        migration.source,
        f"migration {migration.id}",
        detail={WITH_DELETED: with_deleted, BY_SERIES: by_series},
    )
    db.execute("DELETE FROM migration_slices WHERE job = ?", (migration.job,))
    patients.forget(db, migration.job)
    db.execute("INSERT INTO migration_slices (job, slice) VALUES (?, ?)", (job, migration.root.dump()))
    db.execute(
        "UPDATE migrations SET job = ?, started = ?, ended = NULL, paused = 0, largest = 0, largest_cut = 0, "
        "worked_s = 0 WHERE id = ?",
        (job, clock.now(), migration.id),
    )
    return get(db, migration.id)


def get(db: sqlite3.Connection, number: int | None) -> Migration:
    """Return the migration with this number, or the newest if the number is None."""
    row = db.execute(f"{_MIGRATIONS} WHERE coalesce(id = ?, 1) ORDER BY id DESC", (number,)).fetchone()
    if not row:
        cure = f"{number}; `migrator list` shows them" if number else "yet; begin one with `migrator start SOURCE`"
        raise ApplianceError(f"there is no migration {cure}")
    return Migration(*row)


def newest_first(db: sqlite3.Connection) -> list[Migration]:
    return [Migration(*row) for row in db.execute(f"{_MIGRATIONS} ORDER BY id DESC")]


def of_job(db: sqlite3.Connection, job: int) -> Migration | None:
    row = db.execute(f"{_MIGRATIONS} WHERE job = ?", (job,)).fetchone()
    return Migration(*row) if row else None


def open_job(db: sqlite3.Connection, migration: Migration) -> Job | None:
    """Return the migration's job, if that is pending or on the retry list."""
    return queue.if_open(db, migration.job)


def update(db: sqlite3.Connection, job: int, values: dict[str, object]) -> None:
    assignments = ", ".join(f"{column} = :{column}" for column in values)
    db.execute(f"UPDATE migrations SET {assignments} WHERE job = :job", values | {"job": job})


def waiting_slices(db: sqlite3.Connection, job: int) -> list[Slice]:
    rows = db.execute("SELECT slice FROM migration_slices WHERE job = ? AND doubt IS NULL", (job,))
    return [Slice.load(text) for (text,) in rows]


def replace_slice(db: sqlite3.Connection, job: int, asked: Slice, parts: Iterable[Slice]) -> None:
    db.execute("DELETE FROM migration_slices WHERE job = ? AND slice = ?", (job, asked.dump()))
    sql = "INSERT OR IGNORE INTO migration_slices (job, slice) VALUES (?, ?)"
    db.executemany(sql, ((job, part.dump()) for part in parts))


def add_doubt(db: sqlite3.Connection, job: int, asked: Slice, doubt: str, is_certain: bool) -> None:
    sql = "INSERT OR REPLACE INTO migration_slices (job, slice, doubt, is_certain) VALUES (?, ?, ?, ?)"
    db.execute(sql, (job, asked.dump(), doubt, is_certain))


def doubts(db: sqlite3.Connection, job: int) -> list[tuple[Slice, str, bool]]:
    sql = "SELECT slice, doubt, is_certain FROM migration_slices WHERE job = ? AND doubt IS NOT NULL"
    return [(Slice.load(text), doubt, is_certain) for text, doubt, is_certain in db.execute(sql, (job,))]


def add_study(db: sqlite3.Connection, migration: Migration, study: Found) -> None:
    """Record a study that the source has listed.

    It may be listed more than once: slices overlap, and a source may answer for one study in several pieces.
    """
    db.execute(
        "INSERT INTO migration_studies (migration, uid, job, moment, expected) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT DO UPDATE SET job = excluded.job, moment = excluded.moment, expected = excluded.expected, "
        "state = 'waiting', reason = '' "
        "WHERE excluded.job > job OR (excluded.job = job AND excluded.expected > expected)",
        (migration.id, study.uid, migration.job, study.moment, study.instances),
    )


def largest_whole_answer(db: sqlite3.Connection, job: int) -> int:
    """Return the size that the listing's largest answer would have had with no cap.

    That is all the studies; or, if it went by patient, all the patients or the studies of one.
    """
    return patients.most_listed(db, job) or count_by_state(db, job).total()


def studies(db: sqlite3.Connection, job: int, state: StudyState, limit: int, after: Study | None = None) -> list[Study]:
    """Return a page of the job's studies in this state, newest first, and those with no date last."""
    rows = db.execute(
        f"{_STUDIES} WHERE job = ? AND state = ? AND (moment, uid) < (?, ?) ORDER BY moment DESC, uid DESC LIMIT ?",
        (job, state, *((after.moment, after.uid) if after else ("~", "")), limit),
    )
    return [Study(*row) for row in rows]


def save_study(db: sqlite3.Connection, migration: Migration, study: Study) -> None:
    db.execute(
        "UPDATE migration_studies SET expected = :expected, held = :held, state = :state, reason = :reason "
        "WHERE migration = :migration AND uid = :uid AND job = :job",
        vars(study) | {"migration": migration.id, "job": migration.job},
    )


def reopen_short(db: sqlite3.Connection, migration: Migration) -> int:
    """Put one batch of the studies that lack instances back to waiting, and return its size."""
    some = "SELECT uid FROM migration_studies WHERE job = ? AND state = 'short' LIMIT ?"
    sql = f"UPDATE migration_studies SET state = 'waiting' WHERE migration = ? AND uid IN ({some})"
    return db.execute(sql, (migration.id, migration.job, BATCH)).rowcount


def count_by_state(db: sqlite3.Connection, job: int) -> Counter[str]:
    """Count the job's studies by state."""
    sql = "SELECT state, count(*) FROM migration_studies WHERE job = ? GROUP BY state"
    return Counter(dict(db.execute(sql, (job,))))


def instance_totals(db: sqlite3.Connection, migration: Migration) -> tuple[int, int]:
    """Return the numbers of instances at the source and at the destination, as far as they are known."""
    sql = "SELECT total(expected), total(held) FROM migration_studies WHERE migration = ? AND +job = ?"
    expected, held = db.execute(sql, (migration.id, migration.job)).fetchone()
    return int(expected), int(held)
