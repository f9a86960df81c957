"""Convert what people and spreadsheets write in a schedule to DICOM values. ValueError says what is wrong with one."""

import re

from appliance.archive.attributes import plausibility
from appliance.encoding.dataset.attributes import NUMBER_FORMATS, vr_of
from appliance.errors import PrivateError
from appliance.settings.dates import DateOrder, order_of, read_date, read_time, split_time

__all__ = ["DateOrder", "order_of", "split_time", "value"]

_LONGEST = {"AE": 16, "CS": 16, "SH": 16, "LO": 64, "UI": 64, "PN": 194, "ST": 1024, "LT": 10240, "DS": 16, "IS": 12}
_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F", "w": "F", "o": "O", "other": "O", "u": "", "unknown": ""}


def value(keyword: str, text: str, order: DateOrder | None) -> str:
    found = _well_formed(keyword, text, order)
    try:
        if keyword.startswith("Patient"):  # The dates of an order do lie in the future.
            plausibility.check(keyword, found)
    except PrivateError as error:
        raise ValueError(str(error)) from None
    return found


def _well_formed(keyword: str, text: str, order: DateOrder | None) -> str:
    vr = vr_of(keyword)
    if vr == "DA":
        return read_date(split_time(text)[0], order, is_birth="Birth" in keyword)
    if vr == "TM":
        return read_time(text.lower())
    if vr in ("DS", "IS", *NUMBER_FORMATS):
        if not re.fullmatch(r"\d+([.,]\d+)?([Ee][+-]?\d\d?)?" if vr == "DS" else r"\d+", text, re.ASCII):
            raise ValueError("it is not a plain number")
        text = text.replace(",", ".")
    elif re.fullmatch(r"\d([.,]\d+)?E\+\d+", text, re.IGNORECASE):
        raise ValueError("a spreadsheet has rounded it as a number; format that column as text, and type it again")
    elif keyword == "PatientSex":
        if text.lower() not in _SEXES:
            raise ValueError("expected M, F or O")
        return _SEXES[text.lower()]
    elif vr == "PN":
        text = (text if "^" in text else re.sub(r" *, *", "^", text, count=1)).replace("’", "'")
    elif vr == "UI" and not re.fullmatch(r"[0-9]+(\.[0-9]+)+", text):
        raise ValueError("a UID is numbers joined by dots")
    if vr not in ("ST", "LT", "UT"):
        text = " ".join(text.split())
    if any(c < " " and c not in "\r\n\t" for c in text):
        raise ValueError("it holds a control character")
    if vr in ("AE", "CS") and not text.isascii():
        raise ValueError("it may hold only ASCII")
    if vr in _LONGEST and max(map(len, text.split("\\"))) > _LONGEST[vr]:
        raise ValueError(f"DICOM allows {_LONGEST[vr]} characters there")
    return text.upper() if vr == "CS" else text
