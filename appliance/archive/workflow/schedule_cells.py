"""Convert what people and spreadsheets write in a schedule to DICOM values. ValueError says what is wrong with one."""

import re
import unicodedata
from collections.abc import Mapping

from appliance.archive.workflow import entry_checks, entry_values
from appliance.archive.workflow.entries import START_DATE, START_TIME, with_values
from appliance.archive.workflow.schedule_headings import FAMILY_NAME, GIVEN_NAME
from appliance.encoding.dataset.attributes import NUMBER_FORMATS, Attributes, vr_of
from appliance.settings.dates import DateOrder, order_of, read_date, read_time, split_time

__all__ = ["DateOrder", "entry_of", "is_date", "order_of", "split_time", "value", "values_of"]

# A date's cell may hold its time too.
_TIMES = {START_DATE: START_TIME, "ScheduledProcedureStepEndDate": "ScheduledProcedureStepEndTime"}
_TIMES |= entry_checks.OTHER_STARTS
_NO_VALUE = ("n/a", "#n/a", "na", "nan", "null", "none", "-", "?", "tbd")


def entry_of(cells: Mapping[str, str], order: DateOrder | None, notes: list[str] | None = None) -> Attributes:
    """Build a checked worklist entry from one row's cells, which are by key, and add to `notes` what was mended."""
    notes = [] if notes is None else notes
    values = values_of({key: text for key, text in cells.items() if text}, order, notes)
    return entry_checks.checked(with_values({}, values), notes)


def values_of(cells: Mapping[str, str], order: DateOrder | None, notes: list[str]) -> dict[str, str]:
    """Convert cells, by key, to DICOM values. An empty one stays so."""
    values = {}
    for key, text in _with_times(_with_name(cells)).items():
        if text:
            entry_checks.require_sequence(key)
        try:
            values[key] = text and value(key.rpartition(".")[2], text, order, notes)
        except ValueError as error:
            raise ValueError(f"{key} '{text[:80]}': {error}") from None
    return values


def value(keyword: str, text: str, order: DateOrder | None, notes: list[str] | None = None) -> str:
    vr, notes = vr_of(keyword), [] if notes is None else notes
    is_number = vr in ("DS", "IS", *NUMBER_FORMATS)
    if is_number or vr in ("DA", "TM"):
        text = unicodedata.normalize("NFKC", text)  # The full-width digits of East Asian keyboards.
    is_optional = is_number or vr == "TM" or keyword in ("PatientBirthDate", "PatientSex", "PatientAge")
    if is_optional and text.lower() in _NO_VALUE:
        notes.append(f"{keyword} '{text}' was taken as no value")
        return ""
    if vr == "DA":
        text = read_date(split_time(text)[0], order, is_birth="Birth" in keyword)
    elif vr == "TM":
        text = read_time(text.lower())
    elif not is_number and re.fullmatch(r"\d([.,]\d+)?E\+\d+", text, re.IGNORECASE):
        raise ValueError("a spreadsheet has rounded it as a number; format that column as text, and type it again")
    elif re.fullmatch(r"#(N/A|NV|NAME\?|(VALUE|WERT|REF|BEZUG|DIV/0|NUM|NULL)!|##+)", text):
        raise ValueError("it is a spreadsheet's error, and not a value")
    elif vr == "PN":
        text = (text if "^" in text else re.sub(r" *, *", "^", text, count=1)).replace("’", "'")
    return entry_values.checked(keyword, text, notes)


def is_date(text: str) -> bool:
    """Whether a cell reads as a date, with either the day or the month first."""
    for order in DateOrder:
        try:
            return "1900" <= read_date(split_time(text)[0], order, is_birth=False) < "2200"
        except ValueError:
            continue
    return False


def _with_name(cells: Mapping[str, str]) -> dict[str, str]:
    """Join the parts of a name that has a cell for each. Beside a given name, a plain name is the family's."""
    rest = dict(cells)
    family, given, whole = rest.pop(FAMILY_NAME, ""), rest.pop(GIVEN_NAME, ""), rest.get("PatientName", "")
    if whole and (family or not given or given in re.split(r"\s*[,^]\s*", whole)[1:] or " " + given in whole):
        return rest
    return rest | {"PatientName": f"{family or whole}^{given}".rstrip("^")} if family or given else rest


def _with_times(cells: Mapping[str, str]) -> dict[str, str]:
    """Move a time from a date's cell to its own. Spreadsheets and databases write midnight after a bare date."""
    found = dict(cells)
    for date_key in _TIMES.keys() & cells.keys():
        day, time = split_time(cells[date_key])
        if digits := re.fullmatch(r"([0-9]{8}) ?([0-9]{4}(?:[0-9]{2})?)", day):
            found[date_key], time = digits.groups()
        if not re.fullmatch(r"[0:.]*|12:00(:00)? ?a\.?m\.?", time):
            found.setdefault(_TIMES[date_key], time)
    return found
