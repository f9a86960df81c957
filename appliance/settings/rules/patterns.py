"""Normalise the patterns that people type in rule conditions, and refuse those that no value can match.

A pattern that works is returned as it is, so a difference shows that a stored one does not. Messages never quote a
pattern, since it may name a patient.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime

from appliance.deferred import deferred_imports
from appliance.settings import dates

with deferred_imports():
    from pydicom import uid as pydicom_uid

MAX_CHARACTERS = 1024  # As the matcher allows.
MAX_ALTERNATIVES = 256

_QUOTES = "\"'`‘’‚“”„«»‹›"
_SEPARATORS = "[,;|，；、]"
_WHOLE_NUMBERS = ("IS", "US", "SS", "UL", "SL", "UV", "SV")
_FREE_TEXT = ("LT", "ST", "UT", "UR")  # A backslash is a character in these.
_MODALITY_KEYS = ("Modality", "ModalitiesInStudy")
# PS3.16 CID 29 and CID 32.
MODALITIES = """
    AR ASMT AU BDUS BI BMD CFM CR CT CTPROTOCOL DG DMS DOC DX ECG EEG EMG EOG EPS ES FID GM HC HD IO IOL IVOCT IVUS KER
    KO LEN LS M3D MG MR NM OAM OCT OP OPM OPT OPTBSV OPTENF OPV OSS OT PA PLAN POS PR PT PX REG RESP RF RG RTDOSE
    RTIMAGE RTPLAN RTRECORD RTSTRUCT RWV SEG SM SMR SR SRF STAIN TEXTUREMAP TG US VA XA XC
""".split()  # noqa: SIM905
_MODALITY_NAMES = {"MRI": "MR", "MRT": "MR", "PET": "PT", "MAMMO": "MG", "ULTRASOUND": "US"}
_SEXES = {"MALE": "M", "FEMALE": "F", "W": "F", "OTHER": "O"}
_RANGE_MARK = r" *(?:\.\.|\bto\b|[-–—]) *"
# As the matcher reads them.
_DATE = r"(\d{4})[./-]?(\d{2})[./-]?(\d{2})"
_TIME = r"([01]\d|2[0-4])(?::?([0-5]\d)(?::?([0-6]\d)(?:[.,]\d*)?)?)?"
_DATE_TIME = r"(\d{4}(?:\d{2}){0,5})(?:\.\d{0,6})?(?:[+-](?:0\d|1[0-4])[0-5]\d)?"


def read(keyword: str, vr: str, pattern: str) -> str:
    """Return the pattern in the form that the matcher takes. Raises ValueError."""
    whole = unquoted(pattern.replace("\N{NO-BREAK SPACE}", " "))
    parts = [whole] if vr in _FREE_TEXT else [unquoted(part) for part in _quoted_list(pattern) or whole.split("\\")]
    reader = _reader(keyword, vr)
    values = list(dict.fromkeys(value for part in parts if part for value in reader(part)))
    if not values:
        raise ValueError("it has no value")
    if vr != "UI" and (len(values) > MAX_ALTERNATIVES or max(map(len, values)) > MAX_CHARACTERS):
        raise ValueError("it is too long")
    return pattern if set(values) == set(filter(None, pattern.split("\\"))) else "\\".join(values)


def doubt(keyword: str, vr: str, pattern: str) -> str | None:
    """Return a warning if a pattern that `read` has returned can match, but may not be what was meant."""
    if keyword in _MODALITY_KEYS:
        odd = [one for one in pattern.split("\\") if one and one not in MODALITIES and not _has_wildcard(one)]
        return f"{', '.join(odd)} is not among the standard's usual modalities" if odd else None
    if vr == "DS" and "," in pattern:
        return f"the comma in {keyword} is read as a decimal point; for either of two values, write 'A\\B'"
    if vr not in (*_FREE_TEXT, "TM") and re.search(_SEPARATORS, pattern):
        hint = "a name is written Doe^Jane, and either of two" if vr == "PN" else "either of two values is written"
        return f"the value of {keyword} has to match whole, with its punctuation; {hint} 'A\\B'"
    return None


def _reader(keyword: str, vr: str) -> Callable[[str], list[str]]:
    if keyword in _MODALITY_KEYS:
        return _modalities
    if keyword == "PatientSex":
        return _sexes
    if keyword.startswith("SOPClass"):
        return _sop_classes
    if vr in _WHOLE_NUMBERS:
        return lambda text: _numbers(_items(text, spaces=True), r"[+-]?\d+(\.0*)?")
    if vr in ("DA", "TM", "DT"):
        return lambda text: _moments(text, vr)
    if vr == "SH" or (vr == "LO" and keyword.endswith(("ID", "IDs"))):  # Identifiers, and not prose.
        return _items
    readers = {"CS": _codes, "AE": _titles, "UI": _uids, "AS": _ages, "DS": _decimals, "FL": _decimals, "FD": _decimals}
    return readers.get(vr, lambda text: [text])


def unquoted(text: str) -> str:
    """Strip the spaces and the straight or curly quotes from around a text."""
    text = text.strip()
    while match := re.fullmatch(f"([{_QUOTES}])(.*)([{_QUOTES}])", text):
        if {match[1], match[3]} & set(re.sub(r"\b['’]\b", "", match[2])):  # An apostrophe is no quote.
            break
        text = match[2].strip()
    return text


def _quoted_list(text: str) -> list[str]:
    """Split a list such as `"North", "South"`, whose quotes show that commas separate it. Other text gives []."""
    value = f"[{_QUOTES}]([^{_QUOTES}]+)[{_QUOTES}]"
    is_list = re.fullmatch(rf"\[?{value}( *{_SEPARATORS} *{value})+\]?", text.strip())
    return re.findall(value, text) if is_list else []


def _items(text: str, *, spaces: bool = False) -> list[str]:
    """Split a list of values that hold no punctuation."""
    if "=" in text.lstrip("="):
        raise ValueError("it looks like two conditions; give each by itself")
    if (inner := re.fullmatch(r"[\[({](.*)[])}]", text)) and re.search(_SEPARATORS, text):
        text = inner[1]
    separators = rf"{_SEPARATORS}|\s+(?i:or)\s+" + (r"|\s" if spaces else "")
    return [item for part in re.split(separators, text.lstrip("=")) if (item := unquoted(part))]


def _has_wildcard(text: str) -> bool:
    return "*" in text or "?" in text


def _modalities(text: str) -> list[str]:
    found = []
    for item in _items(text.upper()):
        words = [_MODALITY_NAMES.get(word, word) for word in re.split(r"[\s/+]+", item.strip(_QUOTES + "[]"))]
        if len(words) > 1 and not set(words) <= set(MODALITIES):
            raise ValueError("expected modalities such as CT, or 'CT\\MR' for either")
        if not all(re.fullmatch(r"[A-Z0-9_*?]{1,16}", word) for word in words):
            raise ValueError("a modality is a code such as CT, of letters and digits; * stands for any")
        found += words
    return found


def _sexes(text: str) -> list[str]:
    found = [_SEXES.get(item, item) for item in _items(text.upper().replace("/", ","), spaces=True)]
    if not set(found) <= {"M", "F", "O", "U", "*", "?", "M*", "F*", "O*"}:  # U is not standard, but HL7 brings it.
        raise ValueError("expected M, F or O")
    return found


def _codes(text: str) -> list[str]:
    """Split a list of code strings, and return each both in capitals and as typed.

    The standard requires capitals, but some equipment sends `Abdomen`.
    """
    return [form for item in _items(text) for form in (item.upper(), item)]


def _titles(text: str) -> list[str]:
    found = _items(text)
    if not all(re.fullmatch("[ -~]{0,16}", title.replace("*", "")) for title in found):
        raise ValueError("an AE title is 1 to 16 ASCII characters")
    return found


def _uids(text: str) -> list[str]:
    found = _items(text, spaces=True)
    if not all(re.fullmatch(r"[0-9*?][\w.*?-]*", uid) for uid in found):
        raise ValueError("a UID is numbers joined by dots")
    return found


def _sop_classes(text: str) -> list[str]:
    names = {
        name.lower(): uid for uid, entry in pydicom_uid.UID_dictionary.items() for name in (entry[0], entry[4]) if name
    }
    return [uid for item in _items(text) for uid in _uids(names.get(item.lower(), item))]


def _ages(text: str) -> list[str]:
    found = []
    for item in _items(text.upper()):
        if age := re.fullmatch(r"(\d{1,3}) ?(?:([DWMY])[A-Z]*)?", item, re.ASCII):
            item = f"{age[1]:0>3}{age[2] or 'Y'}"
        elif not (_has_wildcard(item) and re.fullmatch(r"[0-9DWMY*?]+", item)):
            raise ValueError("expected an age such as 045Y, or 00?Y for those under ten; it cannot be a range")
        found.append(item)
    return found


def _decimals(text: str) -> list[str]:
    is_one = re.fullmatch(r"[+-]?\d+,\d+", text)
    return _numbers([text] if is_one else _items(text, spaces=True), r"[+-]?(\d+[.,]?\d*|\.\d+)([Ee][+-]?\d+)?")


def _numbers(items: list[str], form: str) -> list[str]:
    for item in items:
        if not re.fullmatch(r"[0-9.+*?-]+" if _has_wildcard(item) else form, item, re.ASCII):
            raise ValueError("expected a plain number, with no unit; it cannot be a range")
    return items


def _moments(text: str, vr: str) -> list[str]:
    try:
        return [_period(text, vr)]
    except ValueError:
        if len(items := _items(text)) < 2:
            raise
        return [_period(item, vr) for item in items]


def _period(text: str, vr: str) -> str:
    """Normalise one date or time, or a range of them."""
    if _has_wildcard(text) and re.fullmatch(r"[0-9*?.:]+", text):
        return text
    if vr == "DA" and re.fullmatch(r"\d{4}-[0-9?]{2}[-*?][0-9*?]*", text) and _has_wildcard(text):
        return text.replace("-", "")
    for first, last in _ends(text, "-"):
        if _works(first, last, vr):
            return text
    ambiguous = False
    for first, last in _ends(text.lower(), _RANGE_MARK):
        try:
            start, end = first and _bounds(first, vr)[0], last and _bounds(last, vr)[1]
        except ValueError as error:
            ambiguous |= isinstance(error, dates.AmbiguousDateError)
            continue
        if vr != "TM" and start and end and start > end:
            raise ValueError("the range ends before it begins")
        return start if start == end else f"{start}-{end}"
    if vr == "TM":
        raise ValueError("it is not a valid time or range, such as 14:30 or 08:00-17:00")
    problem = "either number could be the month" if ambiguous else "it is not a valid date or range"
    raise ValueError(f"{problem}; write it as 2026-12-21, or 20260101-20261231, where either end may be left out")


def _ends(text: str, mark: str) -> Iterator[tuple[str, str]]:
    """Yield each way to split the text into the start and end of a range. One of the two may be empty."""
    yield text, text
    for found in re.finditer(mark, text[:64]):
        if any(ends := (text[: found.start()].strip(), text[found.end() :].strip())):
            yield ends


def _works(first: str, last: str, vr: str) -> bool:
    """Whether the matcher reads these ends of a range as valid dates or times, in the right order."""
    digits = []
    for end in filter(None, (first, last)):
        if not (match := re.fullmatch({"DA": _DATE, "TM": _TIME, "DT": _DATE_TIME}[vr], end, re.ASCII)):
            return False
        digits.append("".join(match.groups("")))
    if vr == "TM":  # A range may run through midnight.
        return True
    if first != last and (vr == "DT" or all(len(end) in (0, 8) for end in (first, last))):
        return digits == sorted(digits)  # An end such as 20260231 or 99999999 bounds a range well enough.
    with suppress(ValueError):
        days = [datetime.strptime((one + "0101")[:8], "%Y%m%d") for one in digits]
        return days == sorted(days)
    return False


def _bounds(text: str, vr: str) -> tuple[str, str]:
    """Return the first and last day of a date, a month or a year. A time is returned as both bounds."""
    if vr == "TM":
        return (time := dates.read_time(f"{text}:00" if re.fullmatch(r"\d\d?", text) else text)), time
    if period := re.fullmatch(r"(\d{4})(?:[./-]?(0[1-9]|1[0-2]))?", text, re.ASCII):
        return f"{period[1]}{period[2] or '01'}01", f"{period[1]}{period[2] or '12'}31"
    day = dates.read_date(text, dates.order_of([text]), is_birth=True)  # Which refuses a year without its century.
    return day, day
