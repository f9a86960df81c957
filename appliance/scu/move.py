"""C-MOVE as SCU, in whichever information model the station has."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from appliance.archive.attributes.keys import Level
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.scu import find, models
from appliance.scu.models import Tick, is_single_value
from appliance.scu.priority import Priority
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError, Conversation
from appliance.wire.dimse import Command, Operation, is_warning, request
from appliance.wire.status import Status

COUNTS = ("Completed", "Warning", "Failed", "Remaining")


class NoSuchStudyError(BrokenError):
    """A move has to name the study's patient, and the station lists the study under none."""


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
        return not self.counts["Failed"] and not self.is_failure

    @property
    def is_failure(self) -> bool:
        return bool(self.status) and not is_warning(self.status)

    def follow(self, response: Command, told: Attributes) -> None:
        numbers = {key: response.number(f"NumberOf{key}Suboperations") for key in COUNTS}
        self.counts |= {"Remaining": 0} | {key: count for key, count in numbers.items() if count is not None}
        self.status = response.status
        self.failed_uids = list(filter(None, text_of(told, "FailedSOPInstanceUIDList").split("\\")))
        self.has_counts |= numbers["Completed"] is not None
        if numbers["Remaining"] is not None or not self.is_failure:
            self.total = max(self.total, sum(self.counts.values()))

    def after(self, earlier: "Moved") -> "Moved":
        """Return this move and an earlier one as if they were one. A failure of either stands."""
        return Moved(
            self.status if self.is_failure or not earlier.status else earlier.status,
            {key: self.counts[key] + earlier.counts[key] for key in COUNTS},
            earlier.failed_uids + self.failed_uids,
            self.has_counts or earlier.has_counts,
            self.total + earlier.total,
        )

    def fault(self, our_title: str) -> str:
        if self.status == Status.UNKNOWN_DESTINATION:
            return f"it does not know our AE title {our_title}; add that there, with our address and port"
        return f"it ended with {self.status:04X}, and {self.counts['Failed']} failed"


def move(
    station: Station,
    settings: Settings,
    identifier: Attributes,
    destination: str,
    tick: Tick,
    observe: Callable[[Moved], None] = lambda moved: None,
    priority: Priority = Priority.NORMAL,
    *,
    patient_ids: Collection[str] = (),
) -> Moved:
    """Ask a station for a C-MOVE to `destination`, and return its final status and counts.

    The identifier is written for Study Root. A station that lacks that is also told whose study it is: `patient_ids`,
    or else those that a query finds there. The level is never changed, so nothing is sent that was not asked for.
    An exception from `tick` or `observe` cancels the move. Raises CallError.
    """
    level, study = Level[text_of(identifier, "QueryRetrieveLevel")], text_of(identifier, "StudyInstanceUID")
    fields: Attributes = {"MoveDestination": destination, "Priority": priority.on_wire}
    patient_ids = [*filter(is_single_value, patient_ids)]
    with models.call(station, settings, Operation.C_MOVE, level, tick) as (peer, model):
        # A relational retrieve names no study, and so has no patient to look for.
        if identifiers := model.identifiers(identifier, patient_ids) if study else [identifier]:
            return _request(peer, fields, identifiers, tick, observe)
    if not (found := find.owners(station, settings, study, tick)):
        raise NoSuchStudyError("it lists that study under no Patient ID, and a move there has to name one")
    return move(station, settings, identifier, destination, tick, observe, priority, patient_ids=found)


def _request(
    peer: Conversation,
    fields: Attributes,
    identifiers: Iterable[Attributes],
    tick: Tick,
    observe: Callable[[Moved], None],
) -> Moved:
    whole = Moved(Status.SUCCESS)
    for identifier in identifiers:
        moved = Moved()
        for response, told in peer.stream(request(Operation.C_MOVE, peer.sop_class) | fields, identifier):
            moved.follow(response, told)
            observe(moved.after(whole))
            tick()
        whole = moved.after(whole)
    return whole
