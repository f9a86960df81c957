"""Query another archive, and the job that has it move a study to us."""

from collections.abc import Callable, Generator

from appliance.encoding.attributes import Attributes
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Next, Verdict
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_out_of_resources, is_pending, request
from appliance.wire.outbound import CallError
from appliance.wire.status import Status

FIND, MOVE = "1.2.840.10008.5.1.4.1.2.2.1", "1.2.840.10008.5.1.4.1.2.2.2"  # Study Root.


def find(
    station: Station, settings: Settings, identifier: Attributes, tick: Callable[[], None]
) -> Generator[Attributes, None, None]:
    """Closing this before its end cancels the query."""
    with conversation.call(station, settings, FIND, tick) as peer:
        for response, answer in peer.stream(request(Operation.C_FIND, FIND), identifier):
            if is_pending(response.status):
                yield answer
            elif response.status:
                raise CallError(
                    f"it ended its answer with {response.status:04X} {response.text('ErrorComment')}".strip()
                )


def run_pull(attempt: Attempt) -> Verdict:
    title, counts = attempt.settings.ae_title, dict.fromkeys(("Completed", "Warning", "Failed", "Remaining"), 0)
    identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": attempt.job.subject}
    with conversation.call(attempt.station(), attempt.settings, MOVE, attempt.checkpoint) as peer:
        for response, _ in peer.stream(request(Operation.C_MOVE, MOVE) | {"MoveDestination": title}, identifier):
            counts["Remaining"] = 0
            counts |= {key: n for key in counts if (n := response.number(f"NumberOf{key}Suboperations")) is not None}
            attempt.note(queue.set_progress, attempt.job, counts["Completed"] + counts["Warning"], sum(counts.values()))
            attempt.checkpoint()
    status = response.status
    if status == Status.UNKNOWN_DESTINATION:
        return Verdict(Next.FAILED, f"it does not know our AE title {title}; add that there, with our address and port")
    if status and not any(counts.values()) and not is_out_of_resources(status):
        return Verdict(Next.FAILED, f"it sent nothing, and ended with {status:04X}; does it have that study?")
    if counts["Failed"] or (status and status >> 12 != 0xB):
        return Verdict(Next.AGAIN, f"it ended with {status:04X}, and {counts['Failed']} failed; see `station refused`")
    if response.number("NumberOfCompletedSuboperations") == 0 and not any(counts.values()):
        return Verdict(Next.FAILED, "it sent nothing; does it have that study?")
    return Verdict(Next.DONE)
