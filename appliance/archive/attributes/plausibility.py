"""Refuse values that are well formed and cannot be true, such as a birth date in the year 2970."""

from datetime import date, timedelta

from appliance.archive.attributes import normal
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import PrivateError

# The earliest year of each date that cannot lie in the future. X-rays were discovered in 1895.
_PAST_DATES = {
    "PatientBirthDate": 1800,  # Some systems write a day of the 19th century for "unknown".
    "StudyDate": 1895,
    "LastMenstrualDate": 1895,
    "AdmittingDate": 1895,
    "DischargeDate": 1895,
}
# The largest value, and its unit. They leave room for a horse. Equipment sends 0 for "unknown".
_MEASURES = {
    "PatientSize": (3, "metres"),
    "PatientWeight": (2000, "kilograms"),
    "PatientBodyMassIndex": (300, "kilograms per square metre"),
}
_OLDEST_YEARS = 150


def check(keyword: str, text: str) -> None:
    """Check one value in DICOM's form. The message of the PrivateError names the keyword and never the value."""
    if not text:
        return
    if keyword in _PAST_DATES and (day := day_of(text)):
        if day > date.today() + timedelta(days=1):  # It may be tomorrow where the sender is.
            raise PrivateError(f"{keyword} cannot be in the future; check the year, and this machine's clock")
        if day.year < _PAST_DATES[keyword]:
            raise PrivateError(f"{keyword} cannot be before {_PAST_DATES[keyword]}")
    if keyword in _MEASURES:
        most, unit = _MEASURES[keyword]
        if not 0 <= _number(text) <= most:
            raise PrivateError(f"{keyword} is in {unit}, from 0 to {most}")
    if keyword == "PatientAge" and text.endswith("Y") and _number(text[:-1]) > _OLDEST_YEARS:
        raise PrivateError(f"PatientAge can be at most {_OLDEST_YEARS} years")


def is_born_after_study(attributes: Attributes) -> bool:
    born, studied = (day_of(text_of(attributes, key)) for key in ("PatientBirthDate", "StudyDate"))
    return bool(born and studied and born > studied)


def day_of(text: str) -> date | None:
    """The day that a DA value names, or None if it names none."""
    digits = normal.moment(text, "DA") or ""
    try:
        return date(int(digits[:4]), int(digits[4:6]), int(digits[6:]))
    except ValueError:
        return None


def _number(text: str) -> float:
    """Parse a number. A malformed one is not this module's concern, so it counts as 0."""
    try:
        return float(text)
    except ValueError:
        return 0
