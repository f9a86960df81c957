"""Read dates and times as people and spreadsheets write them. ValueError says what is wrong with one."""

import re
from collections.abc import Iterable
from datetime import date
from enum import StrEnum

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(\d{1,2})[:.h](\d{2})(?:[:.](\d{2})(?:[.,]\d+)?)?"
_HALF_DAY = r"(?: ?([ap])\.?m\.?)?"
_TRAILING_TIME = re.compile(rf"(.{{6,}}?)(?:,? +|t)(\d{{1,2}}:\d{{2}}(?::\d{{2}}(?:\.\d+)?)?{_HALF_DAY})", re.ASCII)
_THREE_NUMBERS = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{2}|\d{4})", re.ASCII)


class AmbiguousDateError(ValueError):
    """A date's day and month cannot be told apart: either number could be the month."""


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


def order_of(dates: Iterable[str]) -> DateOrder | None:
    """Infer whether these dates have the day or the month first, from numbers over 12. None if none tells."""
    found = set()
    for text in dates:
        if (match := _THREE_NUMBERS.fullmatch(split_time(text)[0])) and match[2] != ".":
            found |= {order for order, at in ((DateOrder.DMY, 1), (DateOrder.MDY, 3)) if int(match[at]) > 12}
    if len(found) > 1:
        raise ValueError("some dates have the day first, and some the month")
    return next(iter(found), None)


def split_time(text: str) -> tuple[str, str]:
    """Split a cell's text into its date and its trailing time, in lower case. The time is empty if absent."""
    match = _TRAILING_TIME.fullmatch(text.lower())
    return (match[1], match[2]) if match else (text.lower(), "")


def read_date(text: str, order: DateOrder | None, *, is_birth: bool) -> str:
    """Convert a written date, which must be in lower case, to YYYYMMDD."""
    year, month, day = _date_parts(text, order)
    if len(year) == 2 and is_birth:
        raise ValueError("a year of birth needs its century")
    try:
        return date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day)).isoformat().replace("-", "")
    except ValueError:
        raise ValueError("there is no such day") from None


def _date_parts(text: str, order: DateOrder | None) -> tuple[str, str, str]:
    iso = re.fullmatch(r"(\d{4})(\d{2})(\d{2})|(\d{4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,2})日?", text, re.ASCII)
    if iso:
        year, month, day = filter(None, iso.groups())
        return year, month, day
    if match := _THREE_NUMBERS.fullmatch(text):
        first, separator, second, year = match.groups()
        order = order or (DateOrder.DMY if separator == "." or int(first) == int(second) else None)
        if not order:
            raise AmbiguousDateError("it is ambiguous; give --date-order dmy or mdy, or write it as 2026-12-21")
        return (year, second, first) if order is DateOrder.DMY else (year, first, second)
    words, numbers = re.findall(r"[a-z]{3,}", text), re.findall(r"[0-9]+", text)
    months = [str(_MONTHS.index(word[:3]) + 1) for word in words if word[:3] in _MONTHS]
    if len(months) == 1 and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        if len(year) in (2, 4):
            return year, months[0], day
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise ValueError("it is a spreadsheet's day number; format that column as a date")
    raise ValueError("expected a date such as 2026-12-21")


def read_time(text: str) -> str:
    """Convert a written time, which must be in lower case, to HHMMSS."""
    if re.fullmatch(r"\d{3,6}(\.\d+)?", text, re.ASCII):
        digits = text.partition(".")[0]
        digits = digits.zfill(len(digits) + len(digits) % 2)  # A spreadsheet drops the zero of 0930.
        text = ":".join(re.findall("..", digits))
    match = re.fullmatch(rf"(?:{_CLOCK}|(\d{{1,2}})(?= ?[ap])){_HALF_DAY}", text, re.ASCII)
    if not match or re.fullmatch(r"0\.\d+", text):
        raise ValueError("expected a time such as 14:30")
    hour, minute, second = int(match[1] or match[4]), int(match[2] or 0), int(match[3] or 0)
    if hour > (12 if match[5] else 23) or max(minute, second) > 59:
        raise ValueError("there is no such time")
    return f"{hour % 12 + 12 * (match[5] == 'p') if match[5] else hour:02}{minute:02}{second:02}"
