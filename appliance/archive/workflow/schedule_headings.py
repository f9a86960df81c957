"""Work out which attribute a column's heading names, or the name in a typed KEYWORD=VALUE."""

import re
import unicodedata
from functools import cache

from pydicom.datadict import DicomDictionary

from appliance.archive.workflow.entries import START_DATE, START_TIME, STATION, STATUS, STEP_ID, STEPS
from appliance.encoding.dataset.attributes import BINARY_VRS, vr_of

# No attributes: two columns that together give PatientName.
FAMILY_NAME, GIVEN_NAME = "family name", "given name"

_NUMBER = ("no", "nr", "num", "number", "id", "#")
_APPOINTMENT = ("", "appointment ", "appt ", "exam ", "examination ", "procedure ", "scheduled ", "start ", "sps ")
# What people call the attributes, in English and in German.
_EVERYDAY = {
    "PatientID": [f"{who} {number}" for who in ("patient", "pat", "pt", "patienten", "hospital") for number in _NUMBER]
    + ["pid", "mrn", "medical record number", "patientennummer"],
    "PatientName": ["name", "patient", "full name", "pat name", "pt name", "patientenname"],
    FAMILY_NAME: ["family name", "last name", "surname", "patient last name", "nachname", "familienname"],
    GIVEN_NAME: ["given name", "first name", "forename", "patient first name", "vorname"],
    "PatientBirthDate": [
        *(f"{whose}{what}" for whose in ("", "patient ") for what in ("dob", "date of birth")),
        *("birth date", "birthday", "born", "geburtsdatum", "geb datum", "geb", "geboren"),
    ],
    "PatientSex": ["sex", "gender", "patient gender", "m/f", "geschlecht"],
    "PatientSize": ["height", "height m", "height cm", "patient height", "patient size m"],
    "PatientWeight": ["weight kg", "patient weight kg"],  # With no unit it could be pounds.
    "AccessionNumber": ["accession", *(f"{word} {number}" for word in ("accession", "acc") for number in _NUMBER)],
    "ReferringPhysicianName": ["referrer", "referring physician", "referring doctor", "zuweiser"],
    "RequestedProcedureDescription": ["procedure", "exam", "examination", "procedure description", "untersuchung"],
    "Modality": ["modalität"],
    STATION: ["ae", "aet", "ae title", "station ae", "station aet", "station ae title"],
    STEP_ID: ["step id", "sps id"],
    STATUS: ["status", "order status", "appointment status", "exam status", "sps status"],
    START_DATE: [
        *(f"{what}{when}" for what in _APPOINTMENT for when in ("date", "date time")),
        *("date of exam", "scheduled procedure step start date time", "datum", "termin", "untersuchungsdatum"),
    ],
    START_TIME: [*(f"{what}time" for what in _APPOINTMENT), "zeit", "uhrzeit"],
}
# These name a patient only beside a heading that leaves no doubt.
_VAGUE = ("name", "patient")


def keyword_of(heading: str) -> str | None:
    """Return the key that a heading names, as `entries.with_values` takes it, or None.

    The heading is a keyword, a name or a tag, in any case and spacing, and after its sequences if it has any. Or it
    is an everyday word, such as DOB.
    """
    heading = re.sub(r"(?i)[(\[] *([dmyjt]{2,4}[ ./-]?){3}[)\]]|[(\[] *hh:?mm(:?ss)?[)\]]", "", heading)  # Its format.
    return _everyday().get(_squeezed(heading)) or exact_keyword_of(heading)


def exact_keyword_of(heading: str) -> str | None:
    """As `keyword_of`, for a heading in DICOM's own words alone."""
    *outer, last = (_keywords().get(_squeezed(part)) for part in re.split(r"[.>]", _without_index(heading)))
    if not last or vr_of(last) == "SQ":
        return None
    return ".".join([*(one for one in outer if one and one != STEPS and vr_of(one) == "SQ"), last])


def is_vague(heading: str) -> bool:
    return _squeezed(heading) in _VAGUE


def _without_index(heading: str) -> str:
    """Drop the `[0]` of a first item. A later one has no place, so its heading is left to name nothing."""
    return "" if re.search(r"\[0*[1-9][0-9]*\]", heading) else re.sub(r"\[0+\]", "", heading).rstrip(". ")


def _squeezed(text: str) -> str:
    text = re.sub(r"['’]s\b", "", unicodedata.normalize("NFKD", text.lower()))
    return re.sub(r"[\W_]", "", text.replace("#", "no"))


@cache
def _everyday() -> dict[str, str]:
    return {_squeezed(word): key for key, words in _EVERYDAY.items() for word in words}


@cache
def _keywords() -> dict[str, str]:
    found: dict[str, str] = {}
    for tag, (vr, _, name, _, keyword) in DicomDictionary.items():
        if keyword and 0x0008 <= tag >> 16 <= 0x0040 and len(vr) == 2 and vr not in BINARY_VRS:
            found |= {_squeezed(one): keyword for one in (name, name.replace("'", ""), keyword, f"{tag:08X}")}
    # As headings, these would not do what they seem to.
    return {one: key for one, key in found.items() if key not in ("SpecificCharacterSet", "Date", "Time", "DateTime")}
