"""Work out the values of a directory record's keys, valid even where the object's are missing or malformed."""

import hashlib
import re
import unicodedata
from functools import lru_cache

from pydicom.datadict import DicomDictionary, keyword_dict

from appliance.encoding.dataset.attributes import BINARY_VRS, Attributes, items_of, text_of, vr_of
from appliance.encoding.directory.record_types import KEYS

_DAY = r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_TIME = r"([01]\d|2[0-3])([0-5]\d(([0-5]\d|60)(\.\d{1,6})?)?)?"
_FORMS = {
    vr: re.compile(form, re.ASCII)
    for vr, form in {
        "DA": _DAY,
        "TM": _TIME,
        "DT": rf"(\d{{4}}|\d{{6}}|{_DAY}({_TIME})?)([+-]\d{{4}})?",
        "IS": r"[+-]?(\d{1,9}|1\d{9}|20\d{8})",
        "DS": r"(?=.{1,16}$)[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?",
        "US": r"[0-5]?\d{1,4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5]",
        "UL": r"\d{1,9}",
        "CS": r"[A-Z0-9_ ]{0,16}",
    }.items()
}
_CHARACTERS = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024}
_UNKNOWN_CODE: Attributes = {"CodeValue": "261665006", "CodingSchemeDesignator": "SCT", "CodeMeaning": "Unknown"}
_BY_VR = {"DA": "19000101", "TM": "000000", "DT": "19000101", "IS": "0", "US": "0", "UL": "0"}
_BY_KEY: Attributes = {
    "Modality": "OT",
    "CompletionFlag": "PARTIAL",
    "VerificationFlag": "UNVERIFIED",
    "ImageType": "DERIVED\\PRIMARY\\SPECTROSCOPY\\NONE",
    "NumberOfFrames": "1",
    "HangingProtocolLevel": "SITE",
    "HangingProtocolDefinitionSequence": [
        {
            "Modality": "OT",
            "ProcedureCodeSequence": [_UNKNOWN_CODE],
            "ReasonForRequestedProcedureCodeSequence": [_UNKNOWN_CODE],
        }
    ],
    "ConceptNameCodeSequence": [_UNKNOWN_CODE],
    "ProcedureTypeCodeSequence": [_UNKNOWN_CODE],
}
_MIME_TYPES = {"1": "application/pdf", "2": "text/XML", "3": "model/stl", "4": "model/obj", "5": "model/mtl"}
_ENUMERATED = {
    "PatientSex": ("M", "F", "O"),
    "CompletionFlag": ("PARTIAL", "COMPLETE"),
    "VerificationFlag": ("UNVERIFIED", "VERIFIED"),
}


def person(attributes: Attributes) -> tuple[str, ...]:
    """Return what tells patients apart: ID, name, issuer, birth date and sex, in forms that can be compared.

    Without a Patient ID one is made up, so that each study counts as a patient of its own.
    """
    name = unicodedata.normalize("NFC", text_of(attributes, "PatientName")).casefold()
    name = re.sub(r"[\^ ]+(?==|$)", "", name).rstrip("=")
    born, sex = re.sub(r"[./-]", "", text_of(attributes, "PatientBirthDate")), text_of(attributes, "PatientSex").upper()
    rest = (name, text_of(attributes, "IssuerOfPatientID"), born, sex if sex in ("M", "F") else "")
    if patient_id := text_of(attributes, "PatientID"):
        return (patient_id, *rest)
    return (f"NOID-{_digest(text_of(attributes, 'StudyInstanceUID'), *rest):032X}"[:21], *rest)


def keys_of(kind: str, attributes: Attributes, sop_class: str, sop_instance: str) -> Attributes:
    keys, source = KEYS[kind], attributes | _derived(kind, attributes)
    values: Attributes = {key: value for key in keys.optional.split() if (value := _valid(source, key))}
    values |= {key: _valid(source, key) for key in keys.present.split()}
    for key in keys.required.split():
        values[key] = _valid(source, key) or _stand_in(key, source, sop_class, sop_instance)
    if values.get("VerificationFlag") == "VERIFIED":
        values.setdefault("VerificationDateTime", text_of(values, "ContentDate"))
    else:
        values.pop("VerificationDateTime", None)
    return values


def _derived(kind: str, attributes: Attributes) -> Attributes:
    """The keys that are not a plain copy of an attribute."""
    if kind == "IMAGE":
        return {"ReferencedImageSequence": _references(attributes, "ReferencedImageSequence")}
    if kind == "PRESENTATION":
        blended: list[Attributes] = [
            {"StudyInstanceUID": text_of(item, "StudyInstanceUID"), "ReferencedSeriesSequence": _series(item)}
            for item in items_of(attributes, "BlendingSequence")
        ]
        return {"ReferencedSeriesSequence": _series(attributes), "BlendingSequence": blended}
    if kind in ("SR DOCUMENT", "KEY OBJECT DOC"):
        observers = items_of(attributes, "VerifyingObserverSequence")
        content = items_of(attributes, "ContentSequence")
        return {
            "VerificationDateTime": max((text_of(item, "VerificationDateTime") for item in observers), default=""),
            "ContentSequence": [item for item in content if text_of(item, "RelationshipType") == "HAS CONCEPT MOD"],
            "ConceptNameCodeSequence": items_of(attributes, "ConceptNameCodeSequence")[:1],
        }
    return {}


def _series(attributes: Attributes) -> list[Attributes]:
    return [
        {"SeriesInstanceUID": text_of(item, "SeriesInstanceUID"), "ReferencedImageSequence": images}
        for item in items_of(attributes, "ReferencedSeriesSequence")
        if (images := _references(item, "ReferencedImageSequence") or _references(item, "ReferencedInstanceSequence"))
    ]


def _references(attributes: Attributes, sequence: str) -> list[Attributes]:
    keys = ("ReferencedSOPClassUID", "ReferencedSOPInstanceUID")
    items = items_of(attributes, sequence)
    return [{key: item[key] for key in keys} for item in items if all(text_of(item, key) for key in keys)]


def _valid(attributes: Attributes, key: str) -> str | list[Attributes]:
    """The value, mended if it can be, or else an empty one."""
    if vr_of(key) != "SQ":
        return _valid_text(key, text) if (text := text_of(attributes, key)) else ""
    items: list[Attributes] = [
        {name: _valid(item, name) for name in item if name in keyword_dict and vr_of(name) not in BINARY_VRS}
        for item in items_of(attributes, key)
    ]
    return [item for item in items if item]


@lru_cache(maxsize=256)
def _valid_text(key: str, text: str) -> str:
    vr, multiplicity = vr_of(key), DicomDictionary[keyword_dict[key]][1]
    parts = [text.replace("\\", "/")] if multiplicity == "1" and vr in _CHARACTERS else text.split("\\")
    parts = [_mended(part, vr) for part in (parts[:1] if multiplicity == "1" else parts)]
    if len(parts) < int(multiplicity.partition("-")[0]) or (multiplicity.isdigit() and len(parts) > int(multiplicity)):
        return ""
    if vr in _FORMS and not all(map(_FORMS[vr].fullmatch, parts)):
        return ""
    return "\\".join(parts) if parts[0] in _ENUMERATED.get(key, parts) else ""


def _mended(text: str, vr: str) -> str:
    if vr in _CHARACTERS:
        text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
        groups = ["^".join(group.split("^")[:5]) for group in text.split("=")[:3]] if vr == "PN" else [text]
        return "=".join(group[: _CHARACTERS[vr]] for group in groups).strip()
    if vr == "CS":
        return re.sub(r"[^A-Z0-9 ]", "_", text.upper())[:16]
    if vr == "UI":  # A UID that is merely against the rules still names its object.
        return re.sub(r"[^!-~]", "", text)[:64]
    # ACR-NEMA's dates and times, and whole numbers written as decimals.
    return re.sub({"DA": r"[./-]", "TM": ":", "IS": r"\.0*$"}.get(vr, "^$"), "", text)


def _stand_in(key: str, attributes: Attributes, sop_class: str, sop_instance: str) -> str | list[Attributes]:
    """Make up a value for a Type 1 key that the object lacks. The same object always gets the same value."""
    vr = vr_of(key)
    if key == "PatientID":
        return person(attributes | {"PatientID": ""})[0]
    if key == "PrivateRecordUID":
        return sop_class
    if key == "MIMETypeOfEncapsulatedDocument":
        return _MIME_TYPES.get(sop_class.rpartition(".")[2], "application/octet-stream")
    if vr == "UI":
        return f"2.25.{_digest(key, sop_instance)}"
    if vr in ("DA", "TM"):
        others = (start + ("Date" if vr == "DA" else "Time") for start in ("Series", "Content", "Study"))
        return next(filter(None, (_valid(attributes, other) for other in others)), _BY_VR[vr])
    return _BY_KEY.get(key) or _BY_VR.get(vr, "UNKNOWN")


def _digest(*parts: str) -> int:
    return int.from_bytes(hashlib.sha256(ascii(parts).encode()).digest()[:16], "big")
