"""List all of a source archive's studies, even if it caps the number of answers to a query.

Decide whether the answer to each slice (one query) is complete, and what to ask next if it is not.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.jobs.migrator import slices
from appliance.jobs.migrator.slices import DAYS, SECONDS, Found, Scale, Slice
from appliance.scu.models import is_single_value
from appliance.wire.conversation import BrokenError
from appliance.wire.status import Status

# Asks at a level with these keys, hands over each answer, and returns the final status.
Ask = Callable[[str, Mapping[str, str], Callable[[Attributes], None]], int]

_PATIENT_ID = "Patient ID"
_NO_STUDY = "2.25.0"
_SAMPLE_SIZE = 1000
_MAX_REFUSALS_IN_A_ROW = 50


@dataclass
class _Answer:
    status: int = 0
    size: int = 0
    sample: list[Found] = field(default_factory=list)

    @property
    def is_refusal(self) -> bool:
        """Whether the query failed with no answers, as it does on some sources if there would be too many."""
        return not self.size and self.status not in (Status.SUCCESS, Status.CANCELLED)


@dataclass(frozen=True)
class Division:
    """The narrower slices to query in place of one whose answer may be incomplete."""

    parts: Sequence[Slice] = ()
    doubt: str | None = None  # Why the parts may not cover the slice.
    is_certain: bool = False  # Otherwise the doubt stands only if the source turns out to have a cap.


class Lister:
    """Queries a source slice by slice, learning its cap on answers and the keys that it matches by."""

    # Slices that hold nothing, so that a source in good order does not refuse them.
    _EMPTY: Sequence[Slice] = (Slice((DAYS.whole[1], DAYS.whole[1])),)

    def __init__(self, ask: Ask, root: Slice, largest: int = 0, largest_cut: int = 0) -> None:
        self.largest, self.largest_cut = largest, largest_cut
        self._ask, self._root = ask, root
        self._heeded: dict[str, bool] = {}
        self._refusals = 0

    def examine(self, part: Slice, take: Callable[[Found], None]) -> Division:
        if self._is_whole(answer := self._query(part, "", take)):
            return Division()
        if part.is_by_prefix:
            return Division(slices.by_patient(part, answer.sample) if _is_own(part, answer) else ())
        return self._divide(part, answer)

    def _is_whole(self, answer: _Answer) -> bool:
        """Learn from the answer to a slice, and tell whether it is certain to be complete."""
        self._require_health(answer)
        self.largest = max(self.largest, answer.size)
        if answer.status:
            self.largest_cut = max(self.largest_cut, answer.size)
            return False
        # A silent cap is constant, so a smaller answer is whole. So is one of a size at which the source says when
        # it cuts. No cap is as low as 1.
        return answer.size < self.largest or answer.size <= max(self.largest_cut, 1)

    def _divide(self, part: Slice, answer: _Answer) -> Division:
        parts, missed = list[Slice](), answer.sample
        for scale in (DAYS, SECONDS) if answer.size or answer.is_refusal else ():
            if (divided := scale.divide(part, answer.sample)) and self._heeds_range(scale, part, answer.sample):
                parts = divided
                missed = [] if scale.span(part) else [study for study in missed if scale.value(study) is None]
                break
        # Studies with no date or time may hide behind the cap, so the whole is always swept by patient too.
        needs_more = not parts or bool(missed) or part == self._root
        if needs_more and not part.patient and self._heeds_prefix(part, answer.sample):
            parts = slices.by_patient(part, answer.sample) + parts
            needs_more = any(not slices.is_searchable(study.patient_id) for study in missed)
        if not needs_more:
            return Division(parts)
        ignored = " or ".join(sorted(name for name, is_heeded in self._heeded.items() if not is_heeded))
        ending = f"ended with {answer.status:04X}" if answer.status else "may have been cut"
        rest = "studies that lack a date, a time or an ID cannot be asked for" if parts else "it cannot be divided"
        doubt = f"the answer {ending} after {answer.size} studies, and {rest}"
        doubt += f"; the source does not match by {ignored}" if ignored else ""
        return Division(parts, doubt, bool(answer.status or (ignored and not parts)))

    def _heeds_range(self, scale: Scale, part: Slice, sample: Sequence[Found]) -> bool:
        example = next(iter(scale.inside(part, sample)), None)
        value = (scale.value(example) if example else None) or scale.whole[0]
        far = scale.whole[value - scale.whole[0] < scale.whole[1] - value]
        return self._heeds(scale.name, example, scale.narrowed(part, (value, value)), scale.narrowed(part, (far, far)))

    def _heeds_prefix(self, part: Slice, sample: Sequence[Found]) -> bool:
        example = next((study for study in sample if study.patient_id[:1].isalnum()), None)
        first = example.patient_id[0] if example else "0"
        other = "1" if first == "0" else "0"
        return self._heeds(_PATIENT_ID, example, replace(part, patient=f"{first}*"), replace(part, patient=f"{other}*"))

    def _heeds(self, key: str, example: Found | None, holding: Slice, lacking: Slice) -> bool:
        """Test whether the source matches by a key.

        If so, it finds a known study in the slice that holds it, and not in another.
        """
        if key not in self._heeded:
            self._require_health(answer := self._query(holding, example.uid if example else _NO_STUDY))
            if not example:
                return not answer.is_refusal
            self._heeded[key] = bool(answer.size) and not self._query(lacking, example.uid).size
        return self._heeded[key]

    def _require_health(self, answer: _Answer) -> None:
        """Raise BrokenError if the source is out of order, so that it is not taken for one with a cap."""
        self._refusals = self._refusals + 1 if answer.is_refusal else 0
        if self._refusals and (
            self._refusals > _MAX_REFUSALS_IN_A_ROW
            or any(self._query(one, _NO_STUDY).is_refusal for one in self._EMPTY)
        ):
            raise BrokenError(f"its queries fail with {answer.status:04X}; see its log, and that it lets us query")

    def _query(self, part: Slice, uid: str, take: Callable[[Found], None] = lambda study: None) -> _Answer:
        answer = _Answer()

        def count(attributes: Attributes) -> None:
            take(study := _read(attributes))
            answer.size += 1
            if len(answer.sample) < _SAMPLE_SIZE:
                answer.sample.append(study)

        answer.status = self._ask(*self._identifier(part, uid), count)
        return answer

    def _identifier(self, part: Slice, uid: str) -> tuple[str, dict[str, str]]:
        return "STUDY", part.keys() | {"StudyInstanceUID": uid, "NumberOfStudyRelatedInstances": ""}


class PatientLister(Lister):
    """Lists a source that lacks Study Root: first its patients, and then the studies of each.

    A slice for one Patient ID asks for studies. Any other asks for patients, and is divided into one for each.
    """

    _EMPTY = (Slice(patient=_NO_STUDY), Slice(patient=f"{_NO_STUDY}*"))

    def __init__(self, ask: Ask, root: Slice, largest: int = 0, largest_cut: int = 0) -> None:
        super().__init__(ask, root, largest, largest_cut)
        self._seen: set[str] = set()  # Slices overlap.

    def examine(self, part: Slice, take: Callable[[Found], None]) -> Division:
        if part.is_one_patient:
            return super().examine(
                part, lambda study: take(replace(study, patient_id=study.patient_id or part.patient))
            )
        ids: list[str] = []
        answer = self._query(part, "", lambda patient: ids.append(patient.patient_id))
        division = Division() if self._is_whole(answer) else self._divide_patients(part, answer)
        ids += [one.patient for one in division.parts if one.is_one_patient]
        new = [one for one in dict.fromkeys(ids) if one not in self._seen]
        self._seen.update(new)
        parts = [one for one in division.parts if not one.is_one_patient]
        parts += [replace(part, patient=one) for one in new if is_single_value(one)]
        if not all(map(is_single_value, new)):
            doubt = "a patient's ID is empty or has a wildcard, and without Study Root its studies cannot be asked for"
            return Division(parts, doubt, is_certain=True)
        return replace(division, parts=parts)

    def _divide_patients(self, part: Slice, answer: _Answer) -> Division:
        if part.is_by_prefix:
            return Division(slices.by_patient(part, answer.sample) if _is_own(part, answer) else ())
        if answer.is_refusal or self._heeds_prefix(part, answer.sample):
            return Division(slices.by_patient(part, answer.sample))
        doubt = f"the answer may have been cut after {answer.size} patients; the source does not match by {_PATIENT_ID}"
        return Division((), doubt, is_certain=True)

    def _heeds(self, key: str, example: Found | None, holding: Slice, lacking: Slice) -> bool:
        if key != _PATIENT_ID:
            return super()._heeds(key, example, holding, lacking)
        if not example:  # No ID begins with a letter or a digit, so there is nothing to try it on.
            return True
        found, others = self._query(holding, ""), self._query(lacking, "").sample
        return bool(found.size or found.status) and example.patient_id not in (one.patient_id for one in others)

    def _identifier(self, part: Slice, uid: str) -> tuple[str, dict[str, str]]:
        return super()._identifier(part, uid) if part.is_one_patient else ("PATIENT", {"PatientID": part.patient})


def _is_own(part: Slice, answer: _Answer) -> bool:
    """Tell whether a Patient ID prefix needs dividing: not if it is capped only by studies that another covers.

    A source may ignore case, or take `_` and `%` for wildcards as SQL does. The prefix in capitals stands for all.
    """
    prefix = part.patient.removesuffix("*")
    ids = [study.patient_id for study in answer.sample if study.patient_id.upper().startswith(prefix.upper())]
    return answer.is_refusal or (bool(ids) and (prefix == prefix.upper() or all(i.startswith(prefix) for i in ids)))


def _read(answer: Attributes) -> Found:
    return Found(
        text_of(answer, "StudyInstanceUID"),
        slices.day_of(text_of(answer, "StudyDate")),
        slices.second_of(text_of(answer, "StudyTime")),
        text_of(answer, "PatientID"),
        integer_of(answer, "NumberOfStudyRelatedInstances"),
    )
