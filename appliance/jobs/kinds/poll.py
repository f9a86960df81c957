"""The job that copies another provider's worklist."""

import sqlite3
from datetime import date, timedelta
from functools import partial

from appliance.archive.workflow import worklist
from appliance.archive.workflow.worklist import STEPS
from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.kinds import prefetch
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_pending, request

WORKLIST = "1.2.840.10008.5.1.4.31"
SUBJECT = "worklist"

QUERY: Attributes = {
    **dict.fromkeys((*worklist.ORDER_KEYS, *worklist.ORDER_SEQUENCES), ""),
    STEPS: [dict.fromkeys((*worklist.STEP_KEYS, "ScheduledProtocolCodeSequence"), "")],
}


def add(db: sqlite3.Connection, station: str) -> int | None:
    return None if queue.count_pending(db, Kind.POLL, station) else queue.add(db, Kind.POLL, station, SUBJECT)


def run(attempt: Attempt) -> Verdict:
    """Query a worklist source and replace its entries here. Unless its answer is complete, they stay as they are."""
    if not any(one.worklist_source and one.has_title(attempt.job.station) for one in attempt.configuration.stations):
        attempt.note(queue.forget_earlier, attempt.job)
        return Verdict(Next.DONE, "it is not a worklist source any more, and was not asked")
    if attempt.job.attempts >= attempt.settings.retry_count:  # So that a long outage is one row of the retry list.
        attempt.note(queue.forget_earlier, attempt.job)
    found: list[Attributes] = []
    query = _within(attempt.settings.worklist_poll_days, date.today())
    with conversation.call(attempt.station(), attempt.settings, WORKLIST, attempt.checkpoint) as peer:
        for response, identifier in peer.stream(request(Operation.C_FIND, WORKLIST), query):
            if is_pending(response.status):
                found += worklist.split(identifier)
            elif response.status:
                return Verdict(Next.AGAIN, f"it ended its answer with {response.status:04X}")
            if len(found) > worklist.MAX_ENTRIES:
                return Verdict(Next.AGAIN, f"it has more than {worklist.MAX_ENTRIES} entries")
    with attempt.saving() as db:
        worklist.replace_source(db, attempt.job.station, found, partial(prefetch.on_order, db, attempt.configuration))
        queue.set_progress(db, attempt.job, len(found), len(found))
        queue.forget_earlier(db, attempt.job)
    return Verdict(Next.DONE)


def _within(days: int, today: date) -> Attributes:
    """Build the worklist query for the next `days` days, or for any date if that is 0.

    The range starts yesterday, so that a step does not leave the list at midnight while its patient waits.
    """
    dates = f"{today - timedelta(1):%Y%m%d}-{today + timedelta(days):%Y%m%d}" if days else ""
    return QUERY | {STEPS: [worklist.step_of(QUERY) | {"ScheduledProcedureStepStartDate": dates}]}
