"""The job that copies another provider's worklist."""

import sqlite3
from collections import Counter
from datetime import date, timedelta
from functools import partial

from appliance.archive.workflow import entries, worklist
from appliance.archive.workflow.entries import STEPS
from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.kinds import prefetch
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_pending, request

WORKLIST = "1.2.840.10008.5.1.4.31"
SUBJECT = "worklist"
_MOST_NOTES = 10

QUERY: Attributes = {
    "SpecificCharacterSet": "",  # Some providers declare theirs only if they are asked for it.
    **dict.fromkeys((*entries.ORDER_KEYS, *entries.ORDER_SEQUENCES), ""),
    STEPS: [dict.fromkeys((*entries.STEP_KEYS, *entries.STEP_SEQUENCES), "")],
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
    query = _query(attempt.settings, date.today())
    with conversation.call(attempt.station(), attempt.settings, WORKLIST, attempt.checkpoint) as peer:
        for response, identifier in peer.stream(request(Operation.C_FIND, WORKLIST), query):
            if is_pending(response.status):
                found += entries.split(identifier)
            elif response.status:
                return Verdict(Next.AGAIN, f"it ended its answer with {response.status:04X}")
            if len(found) > worklist.MAX_ENTRIES:
                return Verdict(Next.AGAIN, f"it has more than {worklist.MAX_ENTRIES} entries")
    with attempt.saving() as db:
        on_scheduled = partial(prefetch.on_order, db, attempt.configuration)
        notes = worklist.replace_source(db, attempt.job.station, found, on_scheduled)
        queue.set_progress(db, attempt.job, len(found), len(found))
        queue.forget_earlier(db, attempt.job)
    return Verdict(Next.DONE, "; ".join(f"{count} x {note}" for note, count in Counter(notes).most_common(_MOST_NOTES)))


def _query(settings: Settings, today: date) -> Attributes:
    """Build the worklist query, with the keys of `worklist_poll_keys` and for the next `worklist_poll_days`.

    The range starts yesterday, so that a step does not leave the list at midnight while its patient waits.
    """
    order, step = dict(QUERY), dict(entries.step_of(QUERY))
    for keyword, _, pattern in (key.partition("=") for key in settings.worklist_poll_keys):
        (step if keyword in entries.IN_STEP else order)[keyword] = pattern
    if days := settings.worklist_poll_days:
        step[entries.START_DATE] = f"{today - timedelta(1):%Y%m%d}-{today + timedelta(days):%Y%m%d}"
    return order | {STEPS: [step]}
