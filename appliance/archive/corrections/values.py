"""Which attributes can be edited, and what they can be set to."""

import re
from contextlib import suppress
from datetime import datetime

from pydicom.datadict import DicomDictionary, keyword_dict

from appliance.archive.attributes import normal, plausibility
from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.encoding.dataset.attributes import UNSPLIT_VRS, tag_of, vr_of
from appliance.errors import PrivateError
from appliance.settings.parsing import suggestion

MAX_VALUES = 64
PATIENT_KEYS = indexed_keys().by_level[Level.PATIENT]

_GROUPS = (0x0010, 0x0032, 0x0038)  # Patient, study and visit.
_DECIMAL = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
# PS3.5 table 6.2-1: the most characters, their form, and how to say it.
_FORMS = {
    "AS": (4, "[0-9]{3}[DWMY]", "an age such as 045Y"),
    "CS": (16, "[A-Z0-9 _]*", "capitals, digits, spaces and underscores"),
    "DA": (8, "[0-9]{8}", "a date such as 1970-01-31 or 19700131"),
    "DS": (16, _DECIMAL, "a number such as 72.5"),
    "IS": (12, "[+-]?[0-9]{1,9}", "a whole number"),
    "TM": (14, r"([01][0-9]|2[0-3])([0-5][0-9]([0-5][0-9](\.[0-9]{1,6})?)?)?", "a time such as 14:30 or 143000"),
    "PN": (194, r"(?!.*[^=]{65})(([^=^]*\^){0,4}[^=^]*(=|$)){1,3}", "Family^Given^Middle, in at most 64 characters"),
    "SH": (16, ".*", "text"),
    "LO": (64, ".*", "text"),
    "ST": (1024, ".*", "text"),
    "LT": (10240, ".*", "text"),
    "UC": (10240, ".*", "text"),
    "UT": (10240, ".*", "text"),
}


def is_editable(key: str) -> bool:
    is_ours = key in indexed_keys().by_level[Level.STUDY] or (key in keyword_dict and tag_of(key) >> 16 in _GROUPS)
    return is_ours and vr_of(key) in _FORMS


def is_of_patient(key: str) -> bool:
    return tag_of(key) >> 16 == 0x0010 and key not in indexed_keys().by_level[Level.STUDY] - PATIENT_KEYS


def keyword(typed: str) -> str:
    """Return the keyword of the editable attribute that the user typed, as a keyword in any case or as a tag."""
    editable = [key for key in keyword_dict if key and is_editable(key)]
    digits = re.sub(r"[(), ]", "", typed)
    for key in filter(None, keyword_dict):
        if key.lower() == typed.strip().lower() or f"{keyword_dict[key]:08X}" == digits.upper():
            if key not in editable:
                raise PrivateError(f"{key} cannot be edited: only a patient's or a study's text can, and no UID")
            return key
    raise PrivateError(f"{typed.strip()} is not in the DICOM data dictionary{suggestion(typed, editable)}")


def checked(key: str, typed: str) -> str:
    """Validate a typed value and return it in DICOM's form.

    The message of its PrivateError names the key, and never the value.
    """
    vr, text = vr_of(key), typed.strip()
    parts = [text] if vr in UNSPLIT_VRS else text.split("\\")
    if len(parts) > (1 if DicomDictionary[tag_of(key)][1] == "1" else MAX_VALUES):
        raise PrivateError(f"{key} cannot have so many values; a backslash separates them")
    if not all(c.isprintable() or c in "\u3000\u200c\u200d" or (vr in UNSPLIT_VRS and c in "\r\n\t") for c in text):
        raise PrivateError(f"{key} cannot hold control characters, or bytes that are not UTF-8")
    values = [_normal(part.strip(), vr) for part in parts]
    most, form, hint = _FORMS[vr]
    if vr in ("SH", "LO", "ST", "LT", "UC", "UT", "CS") and any(len(value) > most for value in values):
        raise PrivateError(f"{key} can have {most} characters")
    if not all(len(one) <= most and re.fullmatch(form, one, re.DOTALL) and _exists(one, vr) for one in values if one):
        raise PrivateError(f"{key} takes {hint}")
    if key == "PatientSex" and values[0] not in ("", "M", "F", "O"):
        raise PrivateError("PatientSex takes M, F or O")
    plausibility.check(key, values[0])
    return "\\".join(values)


def _normal(text: str, vr: str) -> str:
    if vr == "DA":
        return normal.moment(text, "DA") or text
    if vr == "TM":
        return re.sub(r"^([0-9]):", r"0\1:", text).replace(":", "")
    return text.upper() if vr in ("CS", "AS") else text


def _exists(text: str, vr: str) -> bool:
    with suppress(ValueError):
        return vr != "DA" or bool(datetime.strptime(text, "%Y%m%d"))
    return False
