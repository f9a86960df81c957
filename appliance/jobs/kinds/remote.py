"""The job that pulls a study, or a part of one, from another archive."""

from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Next, Verdict
from appliance.scu.move import Moved, NoSuchStudyError, move
from appliance.wire.dimse import is_out_of_resources
from appliance.wire.status import Status


def run_pull(attempt: Attempt) -> Verdict:
    """Ask for the study that is the job's subject. Its detail has the level and the keys of a part, if any."""

    def observe(moved: Moved) -> None:
        attempt.note(queue.set_progress, attempt.job, moved.sent, sum(moved.counts.values()))

    title = attempt.settings.ae_title
    identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": attempt.job.subject} | attempt.detail()
    try:
        moved = move(attempt.station(), attempt.settings, identifier, title, attempt.checkpoint, observe)
    except NoSuchStudyError as error:
        return Verdict(Next.FAILED, f"{error}; does it have that study?")
    status, has_matched = moved.status, any(moved.counts.values())
    if status == Status.UNKNOWN_DESTINATION:
        return Verdict(Next.FAILED, moved.fault(title))
    if status and not has_matched and not is_out_of_resources(status):
        return Verdict(Next.FAILED, f"it sent nothing, and ended with {status:04X}; does it have that study?")
    if not moved.is_whole:
        return Verdict(Next.AGAIN, f"{moved.fault(title)}; see `station refused`")
    if moved.has_counts and not has_matched:
        return Verdict(Next.FAILED, "it sent nothing; does it have that study?")
    return Verdict(Next.DONE)
