"""C-FIND and C-MOVE as SCU to another archive, and the job that pulls a study from one."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Next, Priority, Verdict
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.conversation import BrokenError
from appliance.wire.dimse import Command, Operation, is_out_of_resources, is_pending, is_warning, request
from appliance.wire.status import Status

FIND, MOVE = "1.2.840.10008.5.1.4.1.2.2.1", "1.2.840.10008.5.1.4.1.2.2.2"  # Study Root.
COUNTS = ("Completed", "Warning", "Failed", "Remaining")

Tick = Callable[[], None]


class UnfinishedError(BrokenError):
    """The peer ended a C-FIND with a status other than Success."""

    def __init__(self, status: int, comment: str) -> None:
        super().__init__(f"it ended its answer with {status:04X}")
        self.status, self.comment = status, comment  # That may name a patient, so it is not for the log.


@dataclass
class Moved:
    """The status and sub-operation counts of a C-MOVE that we requested, as its responses report them."""

    status: int = Status.PENDING
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    failed_uids: list[str] = field(default_factory=list)
    has_counts: bool = False  # Some tell none.
    total: int = 0  # 0 if it never said. A move that fails tells no rest, so its counts are not the total.

    @property
    def sent(self) -> int:
        return self.counts["Completed"] + self.counts["Warning"]

    @property
    def is_whole(self) -> bool:
        return not self.counts["Failed"] and (not self.status or is_warning(self.status))

    def follow(self, response: Command, told: Attributes) -> None:
        numbers = {key: response.number(f"NumberOf{key}Suboperations") for key in COUNTS}
        self.counts |= {"Remaining": 0} | {key: count for key, count in numbers.items() if count is not None}
        self.status = response.status
        self.failed_uids = list(filter(None, text_of(told, "FailedSOPInstanceUIDList").split("\\")))
        self.has_counts |= numbers["Completed"] is not None
        if numbers["Remaining"] is not None or not self.status or is_warning(self.status):
            self.total = max(self.total, sum(self.counts.values()))

    def fault(self, our_title: str) -> str:
        if self.status == Status.UNKNOWN_DESTINATION:
            return f"it does not know our AE title {our_title}; add that there, with our address and port"
        return f"it ended with {self.status:04X}, and {self.counts['Failed']} failed"


def find(
    station: Station, settings: Settings, identifier: Attributes, tick: Tick, model: str = FIND
) -> Generator[Attributes, None, None]:
    """Yield a station's answers to a C-FIND. Closing the generator early cancels the query. Raises CallError."""
    with conversation.call(station, settings, model, tick) as peer:
        for response, answer in peer.stream(request(Operation.C_FIND, model), identifier):
            if is_pending(response.status):
                yield answer
            elif response.status:
                raise UnfinishedError(response.status, response.text("ErrorComment"))


def move(
    station: Station,
    settings: Settings,
    identifier: Attributes,
    destination: str,
    tick: Tick,
    observe: Callable[[Moved], None] = lambda moved: None,
    priority: Priority = Priority.NORMAL,
) -> Moved:
    """Ask a station for a C-MOVE to `destination`, and return its final status and counts.

    An exception from `tick` or `observe` cancels the move. Raises CallError.
    """
    command = request(Operation.C_MOVE, MOVE) | {"MoveDestination": destination, "Priority": priority.on_wire}
    moved = Moved()
    with conversation.call(station, settings, MOVE, tick) as peer:
        for response, told in peer.stream(command, identifier):
            moved.follow(response, told)
            observe(moved)
            tick()
    return moved


def run_pull(attempt: Attempt) -> Verdict:
    def observe(moved: Moved) -> None:
        attempt.note(queue.set_progress, attempt.job, moved.sent, sum(moved.counts.values()))

    title = attempt.settings.ae_title
    identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": attempt.job.subject}
    moved = move(attempt.station(), attempt.settings, identifier, title, attempt.checkpoint, observe)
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
