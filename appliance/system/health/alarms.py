"""Track and store alarms: a lasting fault raises one, a person acknowledges it, and a lasting recovery clears it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from typing import Any

from appliance import clock, durable
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.tables import TableFile, Tables
from appliance.system.health.check import BMC, State

MAX_HISTORY = 1000
CLEAR_AFTER_S = 15


@dataclass(frozen=True)
class Finding:
    """The result of one health check, summed up over all the parts that it read."""

    id: str
    state: State
    detail: str
    advice: str = ""
    faulty: tuple[str, ...] = ()  # The parts at fault.
    unreadable: tuple[str, ...] = ()


@dataclass(frozen=True)
class Alarm:
    id: str
    state: State
    detail: str
    advice: str
    parts: tuple[str, ...]
    since: str
    acknowledged_by: str | None = None


class Change(StrEnum):
    RAISED = "raised"
    EASED = "eased"
    ACKNOWLEDGED = "acknowledged"
    CLEARED = "cleared"
    TEST = "test"


@dataclass(frozen=True)
class Event:
    """One change to an alarm, as it is kept in the history and sent by syslog or mail."""

    number: int
    when: str
    id: str
    change: Change
    state: State
    detail: str
    advice: str = ""

    def __str__(self) -> str:
        return f"alarm {self.id} {self.change}{f' ({self.state})' if self.state.is_fault else ''}: {self.detail}"


@dataclass(frozen=True)
class Refusal:
    """Why the mail relay does not take a recipient, and the last event that this one has had."""

    answer: str
    delivered: int


@dataclass
class Board:
    """The active alarms, their history, and how much of that each channel has been sent."""

    active: dict[str, Alarm] = field(default_factory=dict)
    history: list[Event] = field(default_factory=list)
    delivered: dict[str, int] = field(default_factory=dict)  # By channel, the last event that it has had.
    grades: dict[str, State] = field(default_factory=dict)
    _differs_since: dict[tuple[str, bool], float] = field(default_factory=dict, compare=False)
    stale: set[str] = field(default_factory=set)  # The alarms whose check could not tell, the last time that it ran.
    refused: dict[str, Refusal] = field(default_factory=dict)  # By mail address.

    @property
    def last_number(self) -> int:
        return self.history[-1].number if self.history else 0

    def events_after(self, number: int) -> list[Event]:
        return [event for event in self.history if event.number > number]

    def refused_recipients(self) -> dict[str, str]:
        return {address: refusal.answer for address, refusal in self.refused.items()}

    def worst_first(self) -> list[Alarm]:
        return sorted(self.active.values(), key=lambda alarm: (-alarm.state.rank, bool(alarm.acknowledged_by)))

    def describe(self, *, all_stale: bool = False) -> list[dict[str, Any]]:
        """The alarms, worst first, each with whether it is `stale`: known to have held, but not known to hold now."""
        return [asdict(alarm) | {"stale": all_stale or alarm.id in self.stale} for alarm in self.worst_first()]

    def acknowledged_at(self, name: str) -> float:
        """When this alarm was last acknowledged, in seconds since the epoch, or 0."""
        events = (one for one in reversed(self.history) if (one.id, one.change) == (name, Change.ACKNOWLEDGED))
        return next((datetime.fromisoformat(one.when).timestamp() for one in events), 0)

    def adopt(self, saved: "Board") -> None:
        """Take on what another process has saved, and keep counting how long each fault has lasted."""
        self.active, self.history, self.delivered = saved.active, saved.history, saved.delivered
        self.stale, self.refused = saved.stale, saved.refused
        self.grades.update(saved.grades)

    def take(self, finding: Finding, now_s: float, *, raise_after_s: float, clear_after_s: float) -> None:
        alarm = self.active.get(finding.id)
        self.stale.discard(finding.id)
        if alarm and _is_blind(alarm, finding):
            self.stale.add(finding.id)
            # A sensor that falls silent has not recovered. It is up to a person to let it go.
            self._differs_since.pop((finding.id, False), None)
            if alarm.acknowledged_by:
                self._clear(alarm, "it can no longer be read")
            return
        before = alarm.state if alarm else State.OK
        state = finding.state if finding.state.is_fault else State.OK
        is_worse = state.rank > before.rank or bool(alarm and set(finding.faulty) - set(alarm.parts))
        is_better = state.rank < before.rank and not is_worse
        lasted_s = {
            way: self._lasted_s((finding.id, way), holds, now_s)
            for way, holds in ((True, is_worse), (False, is_better))
        }
        if is_worse and lasted_s[True] >= raise_after_s:
            since = alarm.since if alarm else clock.now()
            self.active[finding.id] = Alarm(finding.id, state, finding.detail, finding.advice, finding.faulty, since)
            self._record(finding.id, Change.RAISED, state, finding.detail, finding.advice)
        elif alarm and is_better and lasted_s[False] >= clear_after_s:
            if state is State.OK:
                self._clear(alarm, finding.detail)
            else:
                self.active[alarm.id] = replace(alarm, state=state, detail=finding.detail, advice=finding.advice)
                self._record(alarm.id, Change.EASED, state, finding.detail, finding.advice)
        elif alarm and state is before:
            self.active[alarm.id] = replace(alarm, detail=finding.detail, advice=finding.advice)

    def acknowledge(self, name: str | None, who: str) -> None:
        """Acknowledge the named alarm, or all of them if `name` is None."""
        if name and name not in self.active:
            raise ApplianceError(f"there is no alarm {name}; `alarm list` shows them")
        for alarm in list(self.active.values()):
            if name in (None, alarm.id) and not alarm.acknowledged_by:
                self.active[alarm.id] = replace(alarm, acknowledged_by=who)
                self._record(alarm.id, Change.ACKNOWLEDGED, alarm.state, f"by {who}")

    def _lasted_s(self, key: tuple[str, bool], holds: bool, now_s: float) -> float:
        if not holds:
            self._differs_since.pop(key, None)
            return 0
        return now_s - self._differs_since.setdefault(key, now_s)

    def _clear(self, alarm: Alarm, detail: str) -> None:
        del self.active[alarm.id]
        self.stale.discard(alarm.id)
        self._record(alarm.id, Change.CLEARED, State.OK, detail)

    def _record(self, name: str, change: Change, state: State, detail: str, advice: str = "") -> None:
        event = Event(self.last_number + 1, clock.now(), name, change, state, detail, advice)
        self.history = [*self.history[1 - MAX_HISTORY :], event]
        for way in (True, False):
            self._differs_since.pop((name, way), None)


def _is_blind(alarm: Alarm, finding: Finding) -> bool:
    if finding.state is State.UNKNOWN:
        return True
    # The BMC takes all its sensors with it.
    return finding.state is State.OK and bool({*alarm.parts, BMC} & set(finding.unreadable))


class BoardFile(TableFile[Board]):
    cure = "the alarms start afresh"

    def __init__(self, directory: DataDirectory) -> None:
        super().__init__(directory.service / "alarms.json")

    def interpret(self, tables: Tables) -> Board:
        active, history, notes = (tables.get(name, {}).values() for name in ("active", "history", "notes"))
        try:
            alarms = [Alarm(**row | {"state": State(row["state"]), "parts": tuple(row["parts"])}) for row in active]
            events = [Event(**row | {"state": State(row["state"]), "change": Change(row["change"])}) for row in history]
            note: Any = next(iter(notes), {"delivered": {}, "grades": {}})
            grades = {key: State(state) for key, state in note["grades"].items()}
            active_by_id, stale = {alarm.id: alarm for alarm in alarms}, set(note.get("stale", ()))
            refused = {address: Refusal(**row) for address, row in note.get("refused", {}).items()}
            return Board(active_by_id, events, dict(note["delivered"]), grades, stale=stale, refused=refused)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise ApplianceError("a record is incomplete") from None

    def save(self, board: Board) -> None:
        grades = {key: state for key, state in board.grades.items() if state.is_fault}
        refused = {address: asdict(refusal) for address, refusal in board.refused.items()}
        note = {"delivered": board.delivered, "grades": grades, "stale": sorted(board.stale), "refused": refused}
        durable.make_directory(self.path.parent)
        self.replace(
            {
                "active": _numbered(map(asdict, board.active.values())),
                "history": _numbered(map(asdict, board.history)),
                "notes": _numbered([note]),
            }
        )


def _numbered(rows: Iterable[object]) -> dict[str, object]:
    return {str(number): row for number, row in enumerate(rows, 1)}
