"""Record in the audit trail what the caller of one association, or of one upload, does."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from appliance import durable
from appliance.archive.files import StoredFile
from appliance.archive.intake.ingest import Stored
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.partitions.partition import Outcome
from appliance.archive.tiers.subjects import studies_of
from appliance.audit.alerts import Alerts
from appliance.audit.events import AuditTrail, node
from appliance.audit.message import Code, Party, Query, Study
from appliance.settings.stations import Station
from appliance.wire.status import Status

_MAX_OPEN_STUDIES = 16  # A migration sends thousands over one association.


@dataclass
class _Arrival:
    stand_in: Path | None
    classes: Counter[str] = field(default_factory=Counter)
    outcomes: set[Outcome] = field(default_factory=set)

    @property
    def action(self) -> str:
        """The audit message's Event Action Code (PS3.15 A.5.3.7)."""
        return "R" if self.outcomes == {Outcome.IDENTICAL} else "C" if Outcome.STORED in self.outcomes else "U"


class AuditRecorder:
    """The audit recorder for one caller. No method raises. A `status` is that of the final response."""

    def __init__(self, online: OnlineVolume, caller: Party, alerts: Alerts) -> None:
        self._online, self._alerts = online, alerts
        self._trail = AuditTrail(online.directory, online.settings_file)
        self._caller = caller
        self._arrivals: dict[tuple[str, str, str], _Arrival] = {}

    def stored(self, sop_class: str, stored: Stored) -> None:
        if not self._trail.is_on:
            return
        study = Study.of(stored.attributes)
        if not (arrival := self._arrivals.pop(key := (study.uid, study.patient_id, study.patient_name), None)):
            arrival = _Arrival(self._trail.receiving(self._caller, replace(study, classes={sop_class: 1})))
        self._arrivals[key] = arrival
        arrival.classes[sop_class] += 1
        arrival.outcomes.add(stored.outcome)
        self._tell_arrivals(keep=_MAX_OPEN_STUDIES)

    def queried(self, sop_class: str, identifier: bytes, syntax: str, status: int) -> None:
        failure = _failure(Status.SUCCESS if status in (Status.CANCELLED, Status.ATTRIBUTE_LIST_ERROR) else status)
        self._trail.queried(self._caller, Query(sop_class, identifier, syntax), failure)

    def retrieved(self, files: Iterable[StoredFile], destination: Station | None, status: int) -> None:
        """Record that files were retrieved. Without a destination they went to the caller, by C-GET."""
        if self._trail.is_on:
            self.retrieved_studies(studies_of(self._online, files), destination, status)

    def retrieved_studies(self, studies: Iterable[Study], destination: Station | None, status: int) -> None:
        receiver = node(destination.ae_title, destination.host) if destination else self._caller
        self._trail.sent(self._caller, receiver, studies, _failure(status))

    def refused(self, reason: str, kind: Code = Code.RESTRICTED_FUNCTION) -> None:
        self._alerts.refused(self._caller, kind, reason, self._trail)

    def close(self) -> None:
        self._tell_arrivals(keep=0)

    def _tell_arrivals(self, keep: int) -> None:
        while len(self._arrivals) > keep:
            arrival = self._arrivals.pop(key := next(iter(self._arrivals)))
            self._trail.received(self._caller, Study(*key, arrival.classes), arrival.action)
            if arrival.stand_in:
                with suppress(OSError):
                    durable.remove(arrival.stand_in)


def _failure(status: int) -> str:
    return f"status {status:04X}" if status else ""
