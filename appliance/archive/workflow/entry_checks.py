"""Check a whole worklist entry, whatever it was read from: its values, and where they stand.

What a person gives us is `checked`, and refused if it is wrong, since they can put it right. What another system sends
is `mended` as far as it can be, since its patient has to be on the list.
"""

from collections.abc import Callable, Collection

from pydicom.datadict import keyword_dict

from appliance.archive.workflow import entry_values
from appliance.archive.workflow.entries import IN_STEP, PATIENT_KEYS, START_DATE, START_TIME, STEPS, step_of
from appliance.encoding.dataset.attributes import Attributes, text_of, vr_of

_CODE_VALUES = ("CodeValue", "LongCodeValue", "URNCodeValue")
_REFERENCE = ("ReferencedSOPClassUID", "ReferencedSOPInstanceUID")
_LOCAL_SCHEME = "99LOCAL"  # PS3.3 8.2 keeps the designators that begin with 99 for local schemes.
# Attributes that mean nothing outside a sequence, with the sequences that an entry usually has them in.
_NESTED = {
    **dict.fromkeys(
        (*_CODE_VALUES, "CodingSchemeDesignator", "CodingSchemeVersion", "CodeMeaning"),
        ("RequestedProcedureCodeSequence", "ScheduledProtocolCodeSequence"),
    ),
    **dict.fromkeys(_REFERENCE, ("ReferencedStudySequence", "ReferencedPatientSequence")),
    **dict.fromkeys(
        ("LocalNamespaceEntityID", "UniversalEntityID", "UniversalEntityIDType"),
        ("IssuerOfAccessionNumberSequence", "IssuerOfAdmissionIDSequence"),
    ),
}
# What tells when a step starts, if it does not say so itself.
OTHER_STARTS = {"ScheduledStudyStartDate": "ScheduledStudyStartTime", "StudyDate": "StudyTime"}


def checked(entry: Attributes, notes: list[str], only: Collection[str] | None = None) -> Attributes:
    """Return the entry as it is to be stored, and add to `notes` what was mended.

    ValueError names a fault, and quotes the value. With `only`, faults in other attributes than those are mended.
    """
    return _Check(notes, lambda keyword: only is None or keyword in only).entry(entry)


def mended(entry: Attributes, notes: list[str]) -> Attributes:
    """Return the entry without its faults, and add to `notes` what was done about each.

    Raises ValueError if it names no patient, or if its day cannot be read. Neither that nor a note holds a value.
    """
    return checked(entry, notes, only=())


def require_sequence(keyword: str) -> None:
    """Raise ValueError if an attribute that was given outside any sequence needs one."""
    if keyword in _NESTED:
        paths = " or ".join(f"{sequence}.{keyword}" for sequence in _NESTED[keyword])
        raise ValueError(f"{keyword} belongs in a sequence; say which, as in {paths}")


class _Check:
    """One walk over an entry. `is_strict` says of an attribute of the order or the step whether a fault refuses it."""

    def __init__(self, notes: list[str], is_strict: Callable[[str], bool]) -> None:
        self._notes, self._is_strict = notes, is_strict

    def entry(self, entry: Attributes) -> Attributes:
        strays = {key: value for key, value in entry.items() if key in IN_STEP}
        given = strays | {key: value for key, value in step_of(entry).items() if value}
        step = self._item(given)
        order = self._item({key: value for key, value in entry.items() if key not in IN_STEP and key != STEPS})
        if not any(order.get(key) for key in PATIENT_KEYS):
            raise ValueError("it has neither a PatientID nor a PatientName")
        day_key = next((key for key in (START_DATE, *OTHER_STARTS) if (entry | given).get(key)), None)
        if day_key and not order.get(day_key) and not step.get(day_key):
            raise ValueError(f"its {day_key} is no date")
        if day_key in OTHER_STARTS:
            step[START_DATE] = order[day_key]
            self._notes.append(f"{day_key} was taken as the day of the step, which has no {START_DATE}")
        for date_key, time_key in OTHER_STARTS.items():
            if time_key in order and order.get(date_key) in (None, step.get(START_DATE)):
                step.setdefault(START_TIME, order[time_key])
        return order | {STEPS: [step]}

    def _item(self, item: Attributes, within: str = "") -> Attributes:
        """Check the order or the step, or else an item somewhere `within` one of their sequences."""
        found: Attributes = {}
        for keyword, value in item.items():
            if not value or keyword not in keyword_dict:
                continue
            if isinstance(value, str) == (vr_of(keyword) == "SQ"):
                self._fault(within or keyword, f"{keyword} does not have the VR {vr_of(keyword)}", "it was left out")
            elif isinstance(value, str):
                found[keyword] = self._value(keyword, value, within)
            else:
                items = (self._whole(keyword, self._item(one, within or keyword), within or keyword) for one in value)
                found[keyword] = list(filter(None, items))
        return {keyword: value for keyword, value in found.items() if value}

    def _value(self, keyword: str, text: str, within: str) -> str:
        try:
            if not within:
                require_sequence(keyword)
        except ValueError as error:
            self._fault(keyword, str(error), "it was left out")
            return ""
        try:
            return entry_values.checked(keyword, text, self._notes)
        except ValueError as error:
            if self._is_strict(within or keyword):
                raise ValueError(f"{keyword} '{text[:80]}': {error}") from None
            kept = entry_values.salvaged(keyword, text)
            outcome = "kept" if kept == text else "changed to fit" if kept else "left out"
            self._notes.append(f"{keyword} was {outcome} ({error})")
            return kept

    def _whole(self, sequence: str, item: Attributes, within: str) -> Attributes:
        """Return an item with the Type 1 attributes of a code or a reference (PS3.3 8.8 and 10.8), or else none."""
        if item and sequence.endswith("CodeSequence"):
            if not (code := next(filter(None, (text_of(item, key) for key in _CODE_VALUES)), "")):
                self._fault(within, f"{sequence} has no CodeValue", "that item was left out")
                return {}
            if not item.keys() & {"CodingSchemeDesignator", "URNCodeValue"}:
                self._notes.append(f"{sequence} names no CodingSchemeDesignator, and was given {_LOCAL_SCHEME}")
                item["CodingSchemeDesignator"] = _LOCAL_SCHEME
            item.setdefault("CodeMeaning", code[:64])
        if len(item.keys() & _REFERENCE) == 1:
            self._fault(within, f"{sequence} needs both {' and '.join(_REFERENCE)}", "that item was left out")
            return {}
        return item

    def _fault(self, keyword: str, fault: str, remedy: str) -> None:
        if self._is_strict(keyword):
            raise ValueError(fault)
        self._notes.append(f"{fault}; {remedy}")
