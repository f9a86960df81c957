"""Suspend and resume the work for a station when it loses or regains its port, and say what is affected.

The settings file suspends the rules by itself. The jobs are in the index, so they are put on the retry list here.
"""

import sqlite3
from contextlib import suppress

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.queue import Job, JobState, Kind, Next, Verdict
from appliance.operator.context import CommandContext
from appliance.settings.configuration import Configuration
from appliance.settings.stations import Station, find_destination, same_title

with deferred_imports():
    from appliance.jobs.migrator import records

_OPEN = (JobState.PENDING, JobState.FAILED)


def needs(context: CommandContext, station: Station) -> str:
    """Say what would stop if this station could not be called. Empty if nothing would."""
    if not station.port:
        return ""
    configuration = context.settings.load()
    names = [
        f"{kind} {rule.id}"
        for kind, rules in (("route", configuration.routes), ("prefetch rule", configuration.prefetch))
        for rule in rules
        if any(map(station.has_title, rule.stations))
    ]
    with suppress(ApplianceError, sqlite3.Error), context.volume() as volume, volume.partition().reading() as db:
        if jobs := [job for job in _open_jobs(db, station.ae_title) if job.kind != Kind.POLL]:
            names.append(_count(jobs))
    if not names:
        return ""
    return f"{station.ae_title} is needed by {', '.join(names)}, which will be suspended until it has a port again"


def settle(context: CommandContext, before: Configuration) -> list[str]:
    """Hold or release jobs after a change to the stations. Return notes on the rules and jobs that stop or resume."""
    after = context.settings.load()
    notes = [one.describe() for one in after.suspended if one not in before.suspended]
    still = {one.name for one in after.suspended}
    notes += [
        f"{one.name} sends to {' and '.join(one.stations)} again" for one in before.suspended if one.name not in still
    ]
    return notes + settle_jobs(context, before)


def settle_jobs(context: CommandContext, before: Configuration) -> list[str]:
    """Hold the jobs of each station that has lost its port, and release those of each that has one again."""
    after, notes = context.settings.load(), []
    lost = [one.ae_title for one in before.stations if one.port and not find_destination(after.stations, one.ae_title)]
    back = [title for title in after.held_jobs if find_destination(after.stations, title)]
    try:
        for title in lost:
            notes += _hold(context, title, after)
        for title in back:
            notes += _release(context, title, after)
    except (ApplianceError, sqlite3.Error) as error:  # Without the data disk, stations can still be changed.
        notes.append(f"the jobs for {' and '.join(lost + back)} are left as they are, since {error}")
    return notes


def _hold(context: CommandContext, title: str, configuration: Configuration) -> list[str]:
    with context.volume() as volume:
        with volume.partition().reading() as db:
            jobs = _open_jobs(db, title)
        work = [job for job in jobs if job.kind != Kind.POLL]  # A source that comes back is asked afresh.
        if pending := {job.id for job in work if job.state == JobState.PENDING}:
            context.settings.hold_jobs(title, pending.union(configuration.held_jobs.get(title.upper(), ())))
        with volume.partition().changing() as db:
            verdict = Verdict(Next.FAILED, f"no station {title} has a port to call; add it, or drop this job")
            for job in filter(None, (queue.if_open(db, job.id) for job in jobs)):
                if job.kind == Kind.POLL:
                    queue.drop(db, job, context.actor.name)
                else:
                    queue.conclude(db, job.id, verdict, configuration.settings)
    cure = "`job list --state failed` shows what waits, and `job drop` gives it up"
    return [f"{_count(work)} for {title} will stay on the retry list while it has no port; {cure}"] if work else []


def _release(context: CommandContext, title: str, configuration: Configuration) -> list[str]:
    held = set(configuration.held_jobs[title])
    with context.volume() as volume, volume.partition().changing() as db:
        jobs = [job for job in _open_jobs(db, title) if job.id in held and job.state == JobState.FAILED]
        for job in jobs:
            queue.retry(db, job)
    context.settings.hold_jobs(title, ())
    return [f"{_count(jobs)} for {title} will be tried again"] if jobs else []


def _open_jobs(db: sqlite3.Connection, title: str) -> list[Job]:
    """Return the pending and failed jobs that call the station, and those of migrations with it as destination."""
    migrations = (one for one in records.newest_first(db) if same_title(one.destination, title))
    jobs = [*queue.newest_first(db, _OPEN, title), *filter(None, (records.open_job(db, one) for one in migrations))]
    return list(dict.fromkeys(jobs))


def _count(jobs: list[Job]) -> str:
    count = "1 job" if len(jobs) == 1 else f"{len(jobs)} jobs"
    migrations = [job.subject for job in jobs if job.kind == Kind.MIGRATOR]
    return f"{count} (with {', '.join(migrations)})" if migrations else count
