"""Copy everything from another archive, to us or to a third station."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from typing import Any

from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.migrator import estimate, records, slices
from appliance.jobs.migrator.records import Migration, Plan, StudyState
from appliance.jobs.queue import Job, JobState
from appliance.operator.commands import jobs
from appliance.operator.context import CommandContext
from appliance.operator.present import Text
from appliance.operator.table import Access, FindingsError, argument, checked, command, limit_option
from appliance.settings import parsing
from appliance.settings.rules import routes
from appliance.settings.stations import same_title

_ID = argument(
    "number",
    "its id in `migrator list` (default: the newest)",
    metavar="ID",
    nargs="?",
    type=checked(parsing.whole_number(1, 10**15)),
)
_WITH_DELETED = argument("--with-deleted", "also fetch what was deleted here", action="store_true")
_BY_SERIES = argument("--by-series", "ask for each series with a move of its own", action="store_true")


def _day(text: str) -> str:
    if not (day := slices.day_of(text.strip())):
        raise ValueError(f"expected a day such as 2026-12-21, from {slices.FIRST_DAY.year} to {slices.LAST_DAY.year}")
    return date.fromordinal(day).isoformat()


def _brief(shown: dict[str, Any]) -> object:
    return {
        key: Text(value) if key in ("notes", "not_verified") else value
        for key, value in shown.items()
        if value not in (None, "", [])
    }


def _brief_list(found: list[dict[str, Any]]) -> object:
    return [
        {key: one[key] for key in ("id", "source", "destination", "state")}
        | {"whole": f"{one['studies']['whole']}/{one['studies']['listed']}", "reason": one["reason"]}
        for one in found
    ]


@command(
    "migrator start",
    argument("source", "the station to copy from", metavar="SOURCE", suggest=jobs.destination_titles),
    argument("--to", "a third station (default: ourselves)", metavar="STATION", suggest=jobs.destination_titles),
    argument("--from", "only studies from this day on", metavar="DAY", dest="first_day", type=checked(_day)),
    argument("--until", "only studies up to and on this day", metavar="DAY", dest="last_day", type=checked(_day)),
    argument(
        "--parallel", "moves at once (default: 4)", metavar="N", default=4, type=checked(parsing.whole_number(1, 16))
    ),
    argument("--hours", "work only in these hours", metavar="FROM-TO", type=checked(routes.hours)),
    _WITH_DELETED,
    _BY_SERIES,
    examples=["OLDPACS", "OLDPACS --to VNA --from 2015-01-01 --parallel 2 --hours 19:00-06:00"],
    brief=_brief,
)
def migrator_start(
    context: CommandContext,
    source: str,
    to: str | None,
    first_day: str | None,
    last_day: str | None,
    parallel: int,
    hours: str | None,
    with_deleted: bool = False,
    by_series: bool = False,
) -> object:
    """Copy every study of another archive, newest first."""
    configuration = context.settings.load()
    source = jobs.destination(context, source).ae_title
    is_to_us = to is None or same_title(to.strip(), configuration.settings.ae_title)
    destination = "" if is_to_us else jobs.destination(context, to or "").ae_title
    plan = Plan(source, destination, first_day, last_day, parallel, hours or "")
    if destination == source:
        raise ApplianceError(f"{source} is the source; name another station with --to, or leave that out")
    if plan.days[0] > plan.days[1]:
        raise ApplianceError("--from is later than --until; swap them")
    with _changing(context) as db:
        _require_no_twin(db, plan)
        migration = records.add(db, plan, with_deleted=with_deleted, by_series=by_series)
    notes = []
    if is_to_us and configuration.routes and configuration.settings.auto_routing:
        notes.append("Routes apply to migrated instances as to any other; see `route list`.")
    if not context.ask_serve("listening", otherwise=None):
        notes.append("It begins once `serve` is running.")
    return _show(context, migration.id) | {"notes": notes}


@command("migrator list", access=Access.READ, brief=_brief_list)
def migrator_list(context: CommandContext) -> object:
    """List the migrations, newest first."""
    with _reading(context) as db:
        return [_describe(context, db, migration) for migration in records.newest_first(db)]


@command("migrator show", _ID, access=Access.READ, examples=["1"], brief=_brief)
def migrator_show(context: CommandContext, number: int | None) -> object:
    """Show a migration's progress, and when it should end."""
    return _show(context, number)


@command("migrator report", _ID, limit_option(100), access=Access.READ, examples=["1"], brief=_brief)
def migrator_report(context: CommandContext, number: int | None, limit: int) -> object:
    """Compare each study's instance counts at source and destination. It fails if anything differs."""
    with _reading(context) as db:
        migration = records.get(db, number)
        shown, by_state = _describe(context, db, migration), records.count_by_state(db, migration.job)
        expected, held = records.instance_totals(db, migration)
        doubts = records.doubts(db, migration.job)
        differing = _studies(db, migration, limit, StudyState.SHORT, StudyState.SURPLUS)
        unverified = _studies(db, migration, limit, StudyState.UNVERIFIED)
        deleted = _studies(db, migration, limit, StudyState.DELETED)
        is_capped = migration.largest < records.largest_whole_answer(db, migration.job) or migration.largest_cut > 0
    gaps = [
        dict(zip(("date", "time", "patient_id"), part.keys().values(), strict=True)) | {"reason": doubt}
        for part, doubt, is_certain in doubts
        if is_certain or is_capped
    ]
    report = shown | {
        "instances": {"source": expected, "destination": held},
        "differing": differing,
        "unverified": unverified,
        "deleted_here": deleted,
        "incomplete_slices": gaps[:limit],
        "not_verified": list(_reservations(migration, by_state, is_capped, len(doubts) > len(gaps))),
    }
    findings = []
    if count := by_state[StudyState.SHORT] + by_state[StudyState.SURPLUS]:
        findings.append(f"{count} of {by_state.total()} studies differ")
    if gaps:
        findings.append(f"{len(gaps)} slices could not be listed whole: raise the source's cap, then `migrator relist`")
    if not migration.ended:
        findings.append(f"the migration has not come to its end (its state is {shown['state']})")
    if findings:
        raise FindingsError("; ".join(findings), report)
    return report


@command("migrator pause", _ID, access=Access.ACT, examples=["1"], brief=_brief)
def migrator_pause(context: CommandContext, number: int | None) -> object:
    """Let the studies in flight finish, and begin no more."""
    with _changing(context) as db:
        records.update(db, _open_job(db, number).id, {"paused": True})
    return _show(context, number)


@command("migrator resume", _ID, access=Access.ACT, examples=["1"], brief=_brief)
def migrator_resume(context: CommandContext, number: int | None) -> object:
    """Go on with a migration that is paused, or on the retry list."""
    with _changing(context) as db:
        queue.retry(db, job := _open_job(db, number))
        queue.forgive_tries(db, job.id)
        records.update(db, job.id, {"paused": False})
    return _show(context, number)


@command("migrator cancel", _ID, access=Access.ACT, examples=["1"], brief=_brief)
def migrator_cancel(context: CommandContext, number: int | None) -> object:
    """Give up a migration. What has arrived stays, and so does the report."""
    with _changing(context) as db:
        queue.drop(db, _open_job(db, number), context.actor.name)
    return _show(context, number)


@command("migrator relist", _ID, _WITH_DELETED, _BY_SERIES, examples=["1"], brief=_brief)
def migrator_relist(
    context: CommandContext, number: int | None, with_deleted: bool = False, by_series: bool = False
) -> object:
    """List the source again, and fetch what is new or short, but not what was deleted here."""
    with _changing(context) as db:
        migration = records.get(db, number)
        if job := records.open_job(db, migration):
            queue.drop(db, job, context.actor.name)
        _require_no_twin(db, migration)
        records.begin(db, migration, with_deleted=with_deleted, by_series=by_series)
    return _show(context, number)


@contextmanager
def _reading(context: CommandContext) -> Iterator[sqlite3.Connection]:
    with context.volume() as volume, volume.partition().reading() as db:
        yield db


@contextmanager
def _changing(context: CommandContext) -> Iterator[sqlite3.Connection]:
    with context.volume() as volume, volume.partition().changing() as db:
        yield db


def _open_job(db: sqlite3.Connection, number: int | None) -> Job:
    if not (job := records.open_job(db, migration := records.get(db, number))):
        raise ApplianceError(f"migration {migration.id} has ended; `migrator relist {migration.id}` takes it up again")
    return job


def _require_no_twin(db: sqlite3.Connection, plan: Plan) -> None:
    for other in records.newest_first(db):
        is_same_way = same_title(other.source, plan.source) and same_title(other.destination, plan.destination)
        overlaps = other.days[0] <= plan.days[1] and plan.days[0] <= other.days[1]
        if is_same_way and overlaps and records.open_job(db, other):
            raise ApplianceError(f"migration {other.id} covers those studies; resume it, or cancel it first")


def _show(context: CommandContext, number: int | None) -> dict[str, Any]:
    with _reading(context) as db:
        return _describe(context, db, records.get(db, number))


def _describe(context: CommandContext, db: sqlite3.Connection, migration: Migration) -> dict[str, Any]:
    job, by_state = records.open_job(db, migration), records.count_by_state(db, migration.job)
    if not job:
        state = "done" if migration.ended else "cancelled"
    elif job.state == JobState.FAILED or migration.paused:
        state = "failed" if job.state == JobState.FAILED else "paused"
    elif job.reason:
        state = "waiting"
    else:
        state = "listing" if records.waiting_slices(db, job.id) else "moving"
    waiting = by_state[StudyState.WAITING]
    rate = (by_state.total() - waiting) / migration.worked_s if migration.worked_s else 0
    is_due_to_end = rate and waiting and state in ("waiting", "moving")
    end = estimate.finish(datetime.now(), waiting / rate, migration.hours) if is_due_to_end else None
    return {
        "id": migration.id,
        "job": migration.job,
        "source": migration.source,
        "destination": migration.destination or context.settings.load().settings.ae_title,
        "from": migration.first_day,
        "until": migration.last_day,
        "parallel": migration.parallel,
        "hours": migration.hours,
        "state": state,
        "reason": job.reason if job else "",
        "started": migration.started,
        "ended": migration.ended,
        "studies_per_hour": round(3600 * rate) if rate else None,
        "estimated_end": end and end.astimezone().isoformat(timespec="seconds"),
        "studies": {"listed": by_state.total()} | {str(one): by_state[one] for one in StudyState},
    }


def _studies(db: sqlite3.Connection, migration: Migration, limit: int, *states: StudyState) -> list[dict[str, Any]]:
    return [
        {"uid": one.uid, "date": one.moment[:8], "source": one.expected, "destination": one.held, "reason": one.reason}
        for state in states
        for one in records.studies(db, migration.job, state, limit)
    ][:limit]


def _reservations(migration: Migration, by_state: Counter[str], is_capped: bool, may_be_capped: bool) -> Iterator[str]:
    yield f"Counts are compared, not contents. Studies that reached the source after {migration.started} may be absent."
    if count := by_state[StudyState.UNVERIFIED]:
        yield f"{count} studies were moved without a fault, but their counts could not be compared."
    if count := by_state[StudyState.DELETED]:
        yield f"{count} studies were deleted here, whole or in part; `migrator relist --with-deleted` fetches that."
    if migration.root.days:
        yield "Studies with no valid date are outside --from and --until."
    if is_capped:
        yield (
            "The source caps its answers, so studies with no valid date or time were sought by Patient ID. One may be "
            "absent if its ID is empty or has unusual characters, or if its patient alone exceeds the cap."
        )
    elif may_be_capped:
        yield f"No cap was seen, but one of exactly {migration.largest} studies cannot be ruled out."
