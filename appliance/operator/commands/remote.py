"""Query another archive, and retrieve from it."""

import itertools
import time
from contextlib import closing
from typing import Any

from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.queue import JobState, Kind
from appliance.operator.commands import jobs, studies
from appliance.operator.site import Site
from appliance.operator.table import Access, FindingsError, argument, command

_LOOK_EVERY_S = 0.3


@command(
    "remote find",
    jobs.STATION,
    *studies.FILTERS,
    access=Access.LOOK,
    examples=["OLDPACS --name doe"],
    brief=studies.brief_list,
)
def remote_find(site: Site, station: str, limit: int, **filters: Any) -> object:
    """Search another archive's studies."""
    from appliance.jobs.kinds import remote
    from appliance.wire.outbound import CallError

    peer = jobs.destination(site, station)
    identifier: dict[str, Any] = dict.fromkeys(studies.COLUMNS.values(), "") | studies.wanted(**filters)
    identifier["QueryRetrieveLevel"] = "STUDY"
    try:
        with closing(remote.find(peer, site.settings.load().settings, identifier, site.dialog.waiting)) as answers:
            found = list(itertools.islice(answers, limit + 1))
    except CallError as error:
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
def remote_pull(site: Site, station: str, uid: str, no_wait: bool) -> object:
    """Have another archive send us a study. Ctrl-C cancels it."""
    peer = jobs.destination(site, station)
    jobs.require_exact("StudyInstanceUID", uid)
    if not no_wait and not site.ask_serve("listening", otherwise=None):
        raise ApplianceError("`serve` is not running, so nothing could be received; start it, or add --no-wait")
    with site.volume() as volume:
        partition = volume.partition()
        with partition.changing() as db:
            job = queue.get(db, queue.add(db, Kind.PULL, peer.ae_title, uid))
        try:
            while not no_wait and job.state == JobState.PENDING and not job.attempts:
                site.dialog.progress(job.done, job.total) if job.done < job.total else site.dialog.waiting()
                time.sleep(_LOOK_EVERY_S)
                with partition.reading() as db:
                    job = queue.get(db, job.id)
        except KeyboardInterrupt:
            with partition.changing() as db:
                queue.drop(db, job, site.actor.name)
            raise
    (shown,) = jobs.describe(site, [job])
    if not no_wait and job.state != JobState.DONE:
        raise FindingsError(job.reason + ("; it will be tried again" if job.state == JobState.PENDING else ""), shown)
    return shown
