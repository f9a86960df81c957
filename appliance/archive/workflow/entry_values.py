"""Make one value of a worklist entry valid DICOM (PS3.5 6.2), since some modalities drop a whole list for one fault.

No note or message here holds a patient's data, so they can be logged.
"""

import re
import uuid
from datetime import datetime

from pydicom import config
from pydicom.datadict import dictionary_VM
from pydicom.valuerep import MAX_VALUE_LEN, validate_value

from appliance.archive.attributes import normal, plausibility
from appliance.archive.workflow.entries import CANCELED, COMPLETED, DISCONTINUED, SCHEDULED, STARTED, STATUS, STEP_ID
from appliance.encoding.dataset.attributes import NUMBER_FORMATS, UNSPLIT_VRS, tag_of, vr_of
from appliance.errors import PrivateError
from appliance.settings.dates import read_time
from appliance.settings.rules.patterns import MODALITIES

# The other terms of PS3.3 C.7.3.1.1.1, and then its retired ones, which older equipment still asks for.
_RARE_MODALITIES = "ANN RTINTENT RTRAD RTSEGANN XAPROTOCOL AS CD CF CP CS DD DF DM DS EC FA FS LP MA MS OPR ST VF"
# Each term, with the other words that people and information systems have for it.
SYNONYMS = {
    "Modality": {
        "BMD": "DEXA DXA",
        "CT": "CAT CATSCAN CTSCAN CTA TAC TC TDM",
        "ECG": "EKG",
        "ES": "ENDO ENDOSCOPY",
        "MG": "MAMMO MAMMOGRAM MAMMOGRAPHY",
        "MR": "MRI MRT MRA NMR IRM RM RMN",
        "NM": "NUC NUCMED NUCLEARMEDICINE SPECT",
        "OT": "OTHER",
        "PT": "PET",
        "PX": "OPG",
        "RF": "FLUORO FLUOROSCOPY",
        "US": "ULTRASOUND SONO SONOGRAPHY USG ECHO",
        "XA": "ANGIO ANGIOGRAPHY DSA",
    },
    STATUS: {
        SCHEDULED: "BOOKED CONFIRMED NEW OPEN ORDERED PENDING PLANNED RESCHEDULED GEPLANT SC",
        "ARRIVED": "CHECKEDIN WAITING",
        "READY": "",
        STARTED: "INPROGRESS IP",
        "DEPARTED": "",
        COMPLETED: "COMPLETE DONE FINISHED PERFORMED ERLEDIGT CM",
        DISCONTINUED: "ABORTED STOPPED DC",
        CANCELED: "CANCELLED CANCEL DELETED VOID VOIDED NOSHOW DNA ABGESAGT STORNIERT ANNULÉ CANCELADO CA",
    },
    "PatientSex": {"M": "MALE MÄNNLICH", "F": "FEMALE W WEIBLICH", "O": "OTHER", "": "U UNKNOWN"},
}
_EXPECTED = {
    "Modality": "expected one of DICOM's terms, such as CT, MR, US, CR or DX, or OT for any other",
    STATUS: f"expected one of {', '.join(SYNONYMS[STATUS])}",
    "PatientSex": "expected M, F or O",
}
_TERMS = {
    keyword: {word: term for term, words in terms.items() for word in (term, *words.split()) if word}
    for keyword, terms in SYNONYMS.items()
}
_TERMS["Modality"] |= {term: term for term in (*MODALITIES, *_RARE_MODALITIES.split())}

_LONGEST = MAX_VALUE_LEN | {"PN": 64}  # For each of a name's three groups.
_FORMS = {
    "AE": "it may hold only ASCII",
    "AS": "expected an age such as 045Y",
    "CS": "it may hold only ASCII letters, digits, spaces and underscores",
    "DS": "it is not a plain number",
    "DT": "expected a date and time such as 20261221143000",
    "IS": "it is not a plain number",
    "UI": "a UID is numbers joined by dots, with no leading zeros",
}
_HEIGHTS_CM = (100, 250)  # A smaller number could be inches.
_TYPE_1_IDS = ("PatientID", "RequestedProcedureID", STEP_ID)


def checked(keyword: str, text: str, notes: list[str]) -> str:
    """Return the value as modalities get it, and add to `notes` what was mended. ValueError says what is wrong.

    Only what can have one meaning is mended.
    """
    vr = vr_of(keyword)
    if vr in UNSPLIT_VRS:
        return _one(keyword, text, notes)
    if "\\" in text and dictionary_VM(tag_of(keyword)) == "1":
        if vr not in ("LO", "SH") or _is_identifier(keyword):
            raise ValueError("it takes one value, and a backslash would make it two")
        notes.append(f"a backslash in {keyword} was made a slash, since it would separate two values")
        text = text.replace("\\", "/")
    return "\\".join(filter(None, (_one(keyword, " ".join(part.split()), notes) for part in text.split("\\"))))


def salvaged(keyword: str, text: str) -> str:
    """Return what can be used of a value that `checked` refuses. That may be nothing.

    An identifier is never cut short, since it could then be another patient's or order's.
    """
    vr = vr_of(keyword)
    if keyword == "StudyInstanceUID":  # Leading zeros do less harm than a study that its order does not know.
        is_usable = re.fullmatch(r"[0-9.]{1,64}", text)
        return text if is_usable else f"2.25.{_digest(text).int}"
    if keyword in _TYPE_1_IDS:
        return substitute_id(text)
    if keyword in ("Modality", STATUS):  # Their terms may be extended.
        return re.sub(r"[^A-Z0-9 _]", "_", text.upper())[: _LONGEST[vr]].strip()
    if _is_identifier(keyword) or vr not in ("LO", "SH", "ST", "LT", "UT", "UC", "PN"):
        return ""
    text = "".join(c if _is_allowed(c, vr) else " " for c in text)
    if vr in UNSPLIT_VRS:
        return text[: _LONGEST.get(vr)].rstrip()
    parts = [text.replace("\\", "/")] if dictionary_VM(tag_of(keyword)) == "1" else text.split("\\")
    return "\\".join((_cut_name(part) if vr == "PN" else part[: _LONGEST.get(vr)]).strip() for part in parts)


def substitute_id(seed: str) -> str:
    """Return an ID of 16 characters that is the same for the same seed, and that no other system will have issued."""
    return f"WL-{_digest(seed).hex[-13:].upper()}"


def term_of(keyword: str, text: str) -> str | None:
    """Return the term that a word stands for as a modality, a status or a sex, or None."""
    return _TERMS[keyword].get(re.sub(r"[\W_]", "", text.upper()))


def _one(keyword: str, text: str, notes: list[str]) -> str:
    vr = vr_of(keyword)
    if not text:
        return text
    if not text.isprintable() and not all(_is_allowed(c, vr) for c in text):
        raise ValueError("it holds a control character")
    if vr == "PN":
        return _name(text)
    if len(text) > _LONGEST.get(vr, len(text)):
        raise ValueError(f"DICOM allows {_LONGEST[vr]} characters there")
    if keyword in _TERMS:
        return _term(keyword, text, notes)
    text = _well_formed(text, vr)
    if keyword == "PregnancyStatus" and int(text) not in range(1, 5):
        raise ValueError("expected 1 for not pregnant, 2 for possibly, 3 for definitely, or 4 for unknown")
    if keyword == "PatientSize" and _HEIGHTS_CM[0] <= float(text) <= _HEIGHTS_CM[1]:
        notes.append("PatientSize is in metres, so a value in centimetres was converted")
        text = f"{float(text) / 100:g}"
    if keyword.startswith("Patient") or keyword == "LastMenstrualDate":  # The dates of an order do lie in the future.
        try:
            plausibility.check(keyword, text)
        except PrivateError as error:
            raise ValueError(str(error)) from None
    return text


def _term(keyword: str, text: str, notes: list[str]) -> str:
    if (term := term_of(keyword, text)) is None:
        raise ValueError(_EXPECTED[keyword])
    if term != text.upper() and keyword != "PatientSex":
        notes.append(f"{keyword} {text.upper()} was taken as {term}")
    return term


def _well_formed(text: str, vr: str) -> str:
    if vr == "DA":
        if not (day := plausibility.day_of(text)):
            raise ValueError("there is no such day" if normal.moment(text, vr) else "expected a date such as 20261221")
        return day.isoformat().replace("-", "")
    if vr == "TM":
        is_valid = re.fullmatch(r"([01][0-9]|2[0-3])([0-5][0-9]([0-5][0-9](\.[0-9]{1,6})?)?)?", text)
        return text if is_valid else read_time(text.lower())
    if vr in ("CS", "AS"):
        text = text.upper()
    if vr == "AS" and (age := re.fullmatch(r"([0-9]{1,3}) ?([DWMY]?)", text)):
        text = age[1].zfill(3) + (age[2] or "Y")
    if vr == "DS" and not re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):  # That comma may part thousands.
        text = text.replace(",", ".")
    try:
        if vr in NUMBER_FORMATS:
            validate_value(vr, float(text) if vr in ("FL", "FD") else int(text), config.RAISE)
        elif vr in _FORMS or vr == "UR":
            validate_value(vr, text.encode("ascii").decode(), config.RAISE)
        if vr == "DT":  # pydicom also takes a range, and the 30th of February.
            datetime.strptime((normal.moment(text, vr) or "")[:8], "%Y%m%d")
    except ValueError:
        raise ValueError(_FORMS.get(vr, f"it is not a value that the VR {vr} can hold")) from None
    return text


def _name(text: str) -> str:
    if _cut_name(text) != text:
        text = "=".join(normal.name_groups(text))  # HL7 pads a name with empty components.
    if _cut_name(text) != text:
        raise ValueError(f"DICOM allows {_LONGEST['PN']} characters there, in up to five parts with ^ between them")
    return text if text.strip("^= ") else ""


def _cut_name(text: str) -> str:
    return "=".join("^".join(group.split("^")[:5])[: _LONGEST["PN"]] for group in text.split("=")[:3])


def _is_allowed(character: str, vr: str) -> bool:
    if character < " ":
        return vr in UNSPLIT_VRS and character in "\r\n\t\f"
    return not ("\x7f" <= character <= "\x9f" or "\ud800" <= character <= "\udfff")


def _is_identifier(keyword: str) -> bool:
    return keyword.endswith(("ID", "IDs", "Number", "CodeValue", "Designator"))


def _digest(text: str) -> uuid.UUID:
    return uuid.uuid5(uuid.NAMESPACE_OID, ascii(text))
