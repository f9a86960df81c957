"""Query another archive, and retrieve from it."""

import itertools
import time
from contextlib import closing
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.queue import JobState, Kind
from appliance.operator.commands import jobs, studies
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, FindingsError, argument, command

with deferred_imports():
    from appliance.jobs.kinds import remote
    from appliance.wire import outbound

_POLL_S = 0.3


@command(
    "remote find",
    jobs.STATION,
    *studies.FILTERS,
    access=Access.READ,
    examples=["OLDPACS --name doe"],
    brief=studies.brief_list,
)
def remote_find(context: CommandContext, station: str, limit: int, **filters: Any) -> object:
    """Search another archive's studies."""
    peer = jobs.destination(context, station)
    identifier: dict[str, Any] = dict.fromkeys(studies.COLUMNS.values(), "") | studies.wanted(**filters)
    identifier["QueryRetrieveLevel"] = "STUDY"
    try:
        with closing(
            remote.find(peer, context.settings.load().settings, identifier, context.dialog.waiting)
        ) as answers:
            found = list(itertools.islice(answers, limit + 1))
    except outbound.CallError as error:
        raise ApplianceError(f"{peer.ae_title}: {error} {getattr(error, 'comment', '')}".strip()) from None
    rows = [{name: answer.get(key, "") for name, key in studies.COLUMNS.items()} for answer in found]
    return {"studies": rows[:limit], "more": len(rows) > limit}


@command(
    "remote pull",
    jobs.STATION,
    argument("uid", "a study's UID from `remote find`", metavar="UID", type=str.strip),
    argument("--no-wait", "only queue it; `job list` shows its progress", action="store_true"),
    access=Access.ACT,
    examples=["OLDPACS 1.2.840.113619.2.55.3.1"],
    brief=lambda job: jobs.brief([job]),
)
def remote_pull(context: CommandContext, station: str, uid: str, no_wait: bool) -> object:
    """Have another archive send us a study. Ctrl-C cancels it."""
    peer = jobs.destination(context, station)
    jobs.require_exact("StudyInstanceUID", uid)
    if not no_wait and not context.ask_serve("listening", otherwise=None):
        raise ApplianceError("`serve` is not running, so nothing could be received; start it, or add --no-wait")
    with context.volume() as volume:
        partition = volume.partition()
        with partition.changing() as db:
            job = queue.get(db, queue.add(db, Kind.PULL, peer.ae_title, uid))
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
