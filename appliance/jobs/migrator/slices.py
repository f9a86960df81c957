"""Divide a query for a source's studies (a slice) into narrower ones, by date, time or Patient ID."""

import json
import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from datetime import date

from appliance.archive.attributes import normal

Span = tuple[int, int]  # The first and the last.

# Ranges are closed, since some sources compare text, and put an empty or malformed date before or after all others.
FIRST_DAY, LAST_DAY = date(1900, 1, 1), date(2099, 12, 31)
_ID_CHARACTERS = frozenset(map(chr, range(0x20, 0x7F)))
_UNSEARCHABLE = frozenset("*?\\")
_LONGEST_ID = 64


@dataclass(frozen=True)
class Found:
    """A study in an answer. What is absent or malformed is None."""

    uid: str
    day: int | None  # An ordinal.
    second: int | None
    patient_id: str
    instances: int | None = None

    @property
    def moment(self) -> str:
        return "" if self.day is None else _day_text(self.day) + _time_text(self.second or 0)


@dataclass(frozen=True)
class Slice:
    """The part of a source's studies that one query asks for."""

    days: Span | None = None
    seconds: Span | None = None
    patient: str = ""  # One ID, or a prefix and `*`.

    @classmethod
    def load(cls, text: str) -> "Slice":
        days, seconds, patient = json.loads(text)
        return cls(days and tuple(days), seconds and tuple(seconds), patient)

    def dump(self) -> str:
        return json.dumps(astuple(self))

    @property
    def is_by_prefix(self) -> bool:
        return self.patient.endswith("*")

    @property
    def is_one_patient(self) -> bool:
        return bool(self.patient) and not self.is_by_prefix

    def keys(self) -> dict[str, str]:
        keys = {"StudyDate": "", "StudyTime": "", "PatientID": self.patient}
        if self.days:
            keys["StudyDate"] = "-".join(dict.fromkeys(map(_day_text, self.days)))
        if self.seconds:  # Compared as text, 1030 comes before 103000.
            first, last = map(_time_text, self.seconds)
            keys["StudyTime"] = f"{first.removesuffix('00').removesuffix('00')}-{last}.999999"
        return keys


@dataclass(frozen=True)
class Scale:
    """A query key that is matched by range, and so can divide a slice: Study Date or Study Time."""

    name: str
    whole: Span
    value: Callable[[Found], int | None]
    span: Callable[[Slice], Span | None]
    narrowed: Callable[[Slice, Span], Slice]

    def inside(self, part: Slice, sample: Sequence[Found]) -> list[Found]:
        first, last = self.span(part) or self.whole
        return [study for study in sample if (value := self.value(study)) is not None and first <= value <= last]

    def divide(self, part: Slice, sample: Sequence[Found]) -> list[Slice]:
        """Split a slice into narrower ranges of this key.

        It splits around the sample's median, so that each step takes out a value that exists. With no sample, it splits
        in half.
        """
        first, last = span = self.span(part) or self.whole
        if first == last:
            return []
        if inside := self.inside(part, sample):
            at = statistics.median_low(self.value(study) or 0 for study in inside)
            spans = [(first, at - 1), (at, at), (at + 1, last)]
        elif sample:  # They have no such value. If a range does not keep them out, a narrower one will not either.
            spans = [] if self.span(part) else [span]
        else:
            spans = [(first, (first + last) // 2), ((first + last) // 2 + 1, last)]
        return [self.narrowed(part, one) for one in spans if one[0] <= one[1]]


DAYS = Scale(
    "Study Date",
    (FIRST_DAY.toordinal(), LAST_DAY.toordinal()),
    lambda study: study.day,
    lambda part: part.days,
    lambda part, span: replace(part, days=span),
)
SECONDS = Scale(
    "Study Time",
    (0, 86_399),
    lambda study: study.second,
    lambda part: part.seconds,
    lambda part, span: replace(part, seconds=span),
)


def by_patient(part: Slice, sample: Sequence[Found]) -> list[Slice]:
    """Split a slice by extending its Patient ID prefix by one character.

    The characters are those of ASCII, and any other that the sample has at that position.
    """
    prefix = part.patient.removesuffix("*")
    seen = "".join(study.patient_id[len(prefix) : len(prefix) + 1] for study in sample)
    characters = _ID_CHARACTERS.union(seen, seen.upper()) - _UNSEARCHABLE if len(prefix) < _LONGEST_ID else ()
    patterns = [prefix, *(f"{prefix}{character}*" for character in sorted(characters))]
    return [replace(part, patient=one) for one in patterns if one and one == one.strip()]


def is_searchable(patient_id: str) -> bool:
    return bool(patient_id) and patient_id[0] not in _UNSEARCHABLE


def day_of(text: str) -> int | None:
    with suppress(ValueError):
        if FIRST_DAY <= (day := date.fromisoformat(normal.moment(text, "DA") or "")) <= LAST_DAY:
            return day.toordinal()
    return None


def second_of(text: str) -> int | None:
    if not (digits := normal.moment(text, "TM")):
        return None
    hour, minute, second = (int(digits[at : at + 2]) for at in (0, 2, 4))
    return 3600 * hour + 60 * minute + second if hour < 24 and minute < 60 and second < 60 else None


def _day_text(day: int) -> str:
    return f"{date.fromordinal(day):%Y%m%d}"


def _time_text(second: int) -> str:
    return f"{second // 3600:02}{second // 60 % 60:02}{second % 60:02}"
