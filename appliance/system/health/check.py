"""Declare health checks, and define the readings that they return."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

BMC = "BMC"  # The part that is named when none of its sensors can be read.


class State(StrEnum):
    """The health of a part, in rising order of severity.

    UNKNOWN ranks lowest, so that a part that cannot be read does not hide the parts that can.
    """

    UNKNOWN = "unknown"
    OK = "ok"
    WARNING = "warning"
    CRITICAL = "critical"

    @property
    def rank(self) -> int:
        return list(State).index(self)

    @property
    def is_fault(self) -> bool:
        return self.rank > State.OK.rank


@dataclass(frozen=True)
class Reading:
    """The state of one part, such as a disk, a fan or a link."""

    state: State
    text: str
    part: str = ""
    advice: str = ""  # In the place of the check's, for a fault that has another cure.

    def __str__(self) -> str:
        return f"{self.part}: {self.text}" if self.part else self.text


@dataclass(frozen=True)
class Limits:
    """Upper thresholds with hysteresis: a value above one is a fault until it has fallen `margin` below it."""

    warning: float
    critical: float
    margin: float

    def grade(self, value: float, before: State) -> State:
        for state, limit in ((State.CRITICAL, self.critical), (State.WARNING, self.warning)):
            if value > limit - (self.margin if before.rank >= state.rank else 0):
                return state
        return State.OK


@dataclass(frozen=True)
class Check:
    id: str
    summary: str
    advice: str
    raise_after_s: int  # How long a fault must last before it is an alarm.
    read: Callable[..., Iterable[Reading]]  # Takes a `probes.Probes`.


Read = TypeVar("Read", bound=Callable[..., Iterable[Reading]])
_CHECKS: dict[str, Check] = {}


def check(name: str, advice: str, *, raise_after_s: int = 0) -> Callable[[Read], Read]:
    """Declare a function that yields a reading for each part. Its docstring says what is a fault."""

    def declare(read: Read) -> Read:
        _CHECKS[name] = Check(name, " ".join((read.__doc__ or "").split()), advice, raise_after_s, read)
        return read

    return declare


def checks() -> list[Check]:
    package = importlib.import_module("appliance.system.health.checks")
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return [_CHECKS[name] for name in sorted(_CHECKS)]
