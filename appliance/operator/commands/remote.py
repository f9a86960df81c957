"""Query another archive, and retrieve from it."""

import itertools
import time
from contextlib import closing
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError
from appliance.jobs import queue
from appliance.jobs.queue import JobState, Kind
from appliance.operator.commands import jobs, studies
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, FindingsError, argument, checked, command
from appliance.settings.stations import Station

with deferred_imports():
    from appliance.scu import find
    from appliance.wire import outbound

_POLL_S = 0.3
_STUDY_COLUMNS = studies.COLUMNS | {"born": "PatientBirthDate"}
_INSTANCE_COLUMNS = {"number": "InstanceNumber", "class": "SOPClassUID", "uid": "SOPInstanceUID"}
_UID = argument("uid", "a study's UID from `remote find`", metavar="UID", type=str.strip)


@command(
    "remote find",
    jobs.STATION,
    *studies.FILTERS,
    argument("--born", "the patient's day of birth, or a range of days", metavar="DAY", type=checked(studies.days)),
    argument("--description", "text in the study's description", metavar="TEXT", default=""),
    access=Access.READ,
    examples=["OLDPACS --name doe", "OLDPACS --born 1961-04-12 --description echo"],
    brief=studies.brief_list,
)
def remote_find(
    context: CommandContext, station: str, limit: int, born: str | None = None, description: str = "", **filters: Any
) -> object:
    """Search another archive's studies."""
    keys = studies.wanted(**filters) | {"PatientBirthDate": born or ""}
    keys["StudyDescription"] = f"*{description}*" if description else ""
    rows, fault = _search(context, jobs.destination(context, station), "STUDY", keys, _STUDY_COLUMNS, limit + 1)
    return _whole({"studies": rows[:limit], "more": len(rows) > limit}, fault)


@command(
    "remote show",
    jobs.STATION,
    _UID,
    argument("--series", "list the instances of this series instead", metavar="UID", type=str.strip),
    access=Access.READ,
    examples=["OLDPACS 1.2.840.113619.2.55.3.1"],
)
def remote_show(context: CommandContext, station: str, uid: str, series: str | None) -> object:
    """List the series of a study in another archive."""
    peer, keys = jobs.destination(context, station), _exact(StudyInstanceUID=uid, SeriesInstanceUID=series)
    level, columns = ("IMAGE", _INSTANCE_COLUMNS) if series else ("SERIES", studies.SERIES_COLUMNS)
    rows, fault = _search(context, peer, level, keys, columns)
    if not rows:
        raise NotFoundError(f"{peer.ae_title} lists nothing under {series or uid}; search with `remote find`")
    return _whole(rows, fault)


@command(
    "remote pull",
    jobs.STATION,
    _UID,
    argument("--series", "only this series, from `remote show`", metavar="UID", type=str.strip),
    argument("--instance", "only this instance of that series", metavar="UID", type=str.strip),
    argument("--no-wait", "only queue it; `job list` shows its progress", action="store_true"),
    access=Access.ACT,
    examples=["OLDPACS 1.2.840.113619.2.55.3.1"],
    brief=lambda job: jobs.brief([job]),
)
def remote_pull(
    context: CommandContext,
    station: str,
    uid: str,
    no_wait: bool,
    series: str | None = None,
    instance: str | None = None,
) -> object:
    """Have another archive send us a study. Ctrl-C cancels it."""
    peer = jobs.destination(context, station)
    jobs.require_exact("StudyInstanceUID", uid)
    if part := _exact(SeriesInstanceUID=series, SOPInstanceUID=instance):
        if not series:
            raise ApplianceError("--instance needs --series; `remote show` lists them")
        part["QueryRetrieveLevel"] = "IMAGE" if instance else "SERIES"
    if not no_wait and not context.ask_serve("listening", otherwise=None):
        raise ApplianceError("`serve` is not running, so nothing could be received; start it, or add --no-wait")
    with context.volume() as volume:
        partition = volume.partition()
        with partition.changing() as db:
            job = queue.get(db, queue.add(db, Kind.PULL, peer.ae_title, uid, detail=part))
        try:
            while not no_wait and job.state == JobState.PENDING and not job.attempts:
                context.dialog.progress(job.done, job.total) if job.done < job.total else context.dialog.waiting()
                time.sleep(_POLL_S)
                with partition.reading() as db:
                    job = queue.get(db, job.id)
        except KeyboardInterrupt:
            with partition.changing() as db:
                queue.drop(db, job, context.actor.name)
            raise
    (shown,) = jobs.describe(context, [job])
    if not no_wait and job.state != JobState.DONE:
        raise FindingsError(job.reason + ("; it will be tried again" if job.state == JobState.PENDING else ""), shown)
    return shown


def _exact(**keys: str | None) -> dict[str, str]:
    """Return the unique keys that were given. Each must name one thing."""
    given = {keyword: value for keyword, value in keys.items() if value is not None}
    for keyword, value in given.items():
        jobs.require_exact(keyword, value)
    return given


def _search(
    context: CommandContext,
    peer: Station,
    level: str,
    keys: dict[str, str],
    columns: dict[str, str],
    most: int | None = None,
) -> tuple[list[dict[str, Any]], str]:
    """Query a station. Returns the answers, and what cut them short if anything did. Raises if it failed at once."""
    identifier: dict[str, Any] = dict.fromkeys(columns.values(), "") | keys | {"QueryRetrieveLevel": level}
    rows: list[dict[str, Any]] = []
    try:
        with closing(find.find(peer, context.settings.load().settings, identifier, context.dialog.waiting)) as answers:
            for answer in itertools.islice(answers, most):
                rows.append({name: answer.get(key, "") for name, key in columns.items()})
    except outbound.CallError as error:
        fault = f"{peer.ae_title}: {error} {getattr(error, 'comment', '')}".strip()
        if not rows:
            raise ApplianceError(fault) from None
        return rows, fault
    return rows, ""


def _whole(result: object, fault: str) -> object:
    if fault:
        raise FindingsError(f"{fault}; there may be more", result)
    return result
