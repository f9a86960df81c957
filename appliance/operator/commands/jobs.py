"""Commands that send stored instances to stations, and list, retry and drop jobs."""

import itertools
import sqlite3
from dataclasses import asdict
from typing import Any

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError
from appliance.jobs import items, queue
from appliance.jobs.queue import Job, JobState, Kind
from appliance.operator.commands.studies import WHOSE
from appliance.operator.context import CommandContext
from appliance.operator.present import Parts
from appliance.operator.table import CONFIRM, Access, argument, checked, command, limit_option
from appliance.scu.priority import Priority
from appliance.settings import parsing
from appliance.settings.stations import Station, find_destination

with deferred_imports():
    from appliance.archive.database import identities
    from appliance.archive.database.tables import study_table
    from appliance.jobs.kinds import send

_RUNNING = "running"
_OPEN = (JobState.PENDING, JobState.FAILED)


def destination_titles(context: CommandContext) -> list[str]:
    return [station.ae_title for station in context.settings.load().stations if station.port]


def destination(context: CommandContext, title: str) -> Station:
    if not (station := find_destination(context.settings.load().stations, title.strip())):
        raise ApplianceError(f"no station {title} has a port to call; add it with `station add AE HOST PORT`")
    return station


def require_exact(keyword: str, value: str) -> None:
    if not value or set(value) & set("*?\\"):
        raise ApplianceError(f"name one {keyword}, with no wildcard")


STATION = argument("station", "a station that has a port", metavar="STATION", suggest=destination_titles)
_TO = (
    STATION,
    argument(
        "--priority",
        "low, normal or high",
        metavar="LEVEL",
        choices=[one.name.lower() for one in Priority],
        default="normal",
    ),
)
_UID = argument("uid", "its UID", metavar="UID", type=str.strip)
_ID: dict[str, Any] = {"metavar": "ID", "type": checked(parsing.whole_number(1, 10**15))}
_WHICH = (
    argument("number", "its id in `job list`", nargs="?", **_ID),
    argument("--station", "every such job for this station", metavar="AE", suggest=destination_titles),
    argument("--all", "every such job", action="store_true", dest="every"),
)


def brief(jobs: list[dict[str, Any]]) -> object:
    return [
        {key: job[key] for key in ("id", "kind", "station", "state")}
        | {"done": f"{job['done']}/{job['total']}", "reason": job["reason"]}
        for job in jobs
    ]


@command(
    "study send",
    _UID,
    *_TO,
    WHOSE,
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1 VIEWER"],
    brief=brief,
    private="patient",
)
def study_send(context: CommandContext, uid: str, station: str, priority: str, patient: str | None = None) -> object:
    """Queue a study to be sent to a station."""
    return _send(context, {"StudyInstanceUID": uid}, station, priority, patient)


@command(
    "study notify",
    _UID,
    STATION,
    argument("--availability", "send an Instance Availability Notification instead", action="store_true"),
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1 RIS"],
    brief=brief,
)
def study_notify(context: CommandContext, uid: str, station: str, availability: bool) -> object:
    """Queue a Study Content Notification, which tells a station what a study holds."""
    title = destination(context, station).ae_title
    with context.volume() as volume, volume.partition().changing() as db:
        if not study_table.rows_of(db, uid):
            raise NotFoundError(f"there is no study {uid}; `study list` shows them")
        queued = queue.get(db, queue.add(db, Kind.AVAILABILITY if availability else Kind.CONTENT, title, uid))
    return describe(context, [queued])


@command(
    "series send",
    _UID,
    *_TO,
    argument("--study", "from which study, if it came in several", metavar="UID", type=str.strip),
    WHOSE,
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1.2 VIEWER"],
    brief=brief,
    private="patient",
)
def series_send(
    context: CommandContext, uid: str, station: str, priority: str, study: str | None = None, patient: str | None = None
) -> object:
    """Queue a series to be sent to a station."""
    wanted = {"SeriesInstanceUID": uid} | ({} if study is None else {"StudyInstanceUID": study})
    return _send(context, wanted, station, priority, patient)


@command("instance send", _UID, *_TO, access=Access.ACT, examples=["1.2.840.113619.2.55.3.1.2.7 VIEWER"], brief=brief)
def instance_send(context: CommandContext, uid: str, station: str, priority: str) -> object:
    """Queue one instance to be sent to a station."""
    return _send(context, {"SOPInstanceUID": uid}, station, priority)


@command(
    "patient send",
    argument("patient_id", "the patient's ID, or a handle from `patient show`", metavar="ID", type=str.strip),
    *_TO,
    access=Access.ACT,
    examples=["4711 VIEWER --priority high"],
    brief=brief,
    private="patient_id",
)
def patient_send(context: CommandContext, patient_id: str, station: str, priority: str) -> object:
    """Queue all of a patient's studies to be sent to a station."""
    require_exact("PatientID", patient_id)
    with context.volume() as volume, volume.partition().reading() as db:
        studies = identities.named(db, patient_id).studies.values()
    return _queue_sends(context, {"StudyInstanceUID": "\\".join(studies)}, station, priority, patient_id)


@command(
    "job list",
    argument(
        "--state", f"{', '.join(JobState)}; `failed` is the retry list", metavar="STATE", choices=[*map(str, JobState)]
    ),
    argument("--station", "only this station's", metavar="AE", suggest=destination_titles),
    limit_option(20),
    access=Access.READ,
    examples=["--state failed"],
    brief=brief,
)
def job_list(context: CommandContext, state: str | None, station: str | None, limit: int) -> object:
    """List the jobs, newest first, with the reasons for failures."""
    with context.volume() as volume, volume.partition().reading() as db:
        found = queue.newest_first(db, [state] if state else list(JobState), station)
        return describe(context, list(itertools.islice(found, limit)))


@command("job show", argument("number", "its id in `job list`", **_ID), access=Access.READ, examples=["12"])
def job_show(context: CommandContext, number: int) -> object:
    """Show a job, and each instance that failed for good."""
    with context.volume() as volume, volume.partition().reading() as db:
        job = queue.get(db, number)
        failures = [{"uid": uid, "reason": reason} for uid, reason in items.failed(db, job.id).items()]
    return describe(context, [job])[0] | {"failures": failures}


def _brief_retry(jobs: list[dict[str, Any]]) -> object:
    left = [str(job["id"]) for job in jobs if not job["retried"]]
    retried = brief([job for job in jobs if job["retried"]]) or "No job was retried."
    return Parts([retried, f"Running or due already: {', '.join(left)}."]) if left else retried


@command("job retry", *_WHICH, access=Access.ACT, examples=["12", "--station VIEWER"], brief=_brief_retry)
def job_retry(context: CommandContext, **which: Any) -> object:
    """Try jobs that have failed, or are waiting for their next try, now."""
    running = _running(context)
    with context.volume() as volume, volume.partition().changing() as db:
        retried = {job.id: queue.retry(db, job, running) for job in _open_jobs(db, **which)}
        jobs = [queue.get(db, number) for number in retried]
    return [row | {"retried": retried[row["id"]]} for row in describe(context, jobs)]


@command("job drop", *_WHICH, CONFIRM, access=Access.ACT, examples=["12", "--station VIEWER"], brief=brief)
def job_drop(context: CommandContext, confirm: str, **which: Any) -> object:
    """Give up failed or pending jobs, or cancel running ones. No image is deleted."""
    with context.volume() as volume, volume.partition().changing() as db:
        jobs = _open_jobs(db, **which)
        if jobs and not which["number"]:
            consequence = f"what these {len(jobs)} jobs have not yet sent will not be sent"
            shown = [{key: getattr(job, key) for key in ("id", "kind", "station", "subject")} for job in jobs]
            newest = confirmation.require_up_to(confirm, "drop jobs", consequence, jobs[0].id, shown=shown)
            jobs = [job for job in jobs if job.id <= newest]
        for job in jobs:
            queue.drop(db, job, context.actor.name)
        jobs = [queue.get(db, job.id) for job in jobs]
    return describe(context, jobs)


def _send(
    context: CommandContext, wanted: dict[str, Any], title: str, priority: str, patient: str | None = None
) -> object:
    for keyword, value in wanted.items():
        require_exact(keyword, value)
    return _queue_sends(context, wanted, title, priority, patient)


def _queue_sends(
    context: CommandContext, wanted: dict[str, Any], title: str, priority: str, patient: str | None
) -> object:
    """Queue a send job for each study with matching instances.

    The matches must be one patient's, unless `patient` says whose part is meant.
    """
    station = destination(context, title)
    with context.volume() as volume:
        partition = volume.partition()
        with partition.reading() as db:
            if not (found := send.select_by_patient(db, partition.keys(), wanted, context.dialog.waiting)):
                raise NotFoundError(f"nothing is stored with that {' and '.join(wanted)}; search with `study list`")
            studies = found[identities.choose(db, found, patient)]
        jobs = []
        with partition.changing() as db:
            for uid, instances in studies.items():
                number = queue.add(db, Kind.SEND, station.ae_title, uid, priority=Priority[priority.upper()])
                queue.add_items(db, number, instances)
                jobs.append(queue.get(db, number))
    return describe(context, jobs)


def _open_jobs(db: sqlite3.Connection, number: int | None, station: str | None, every: bool) -> list[Job]:
    """The pending and failed jobs that the arguments name, newest first."""
    if sum(map(bool, (number, station, every))) != 1:
        raise ApplianceError("give one of a job's id, --station AE and --all")
    jobs = [queue.get(db, number)] if number else list(queue.newest_first(db, _OPEN, station))
    if number and jobs[0].state not in _OPEN:
        raise ApplianceError(f"job {number} is {jobs[0].state} already")
    return jobs


def _running(context: CommandContext) -> list[int]:
    return list(context.ask_serve("jobs", otherwise=[], partition=context.partition))


def describe(context: CommandContext, jobs: list[Job]) -> list[dict[str, Any]]:
    running = _running(context)
    return [
        {key: value for key, value in asdict(job).items() if key not in ("hours", "token")}
        | {
            "state": _RUNNING if job.id in running and job.state == JobState.PENDING else job.state,
            "priority": Priority(job.priority).name.lower(),
        }
        for job in jobs
    ]
