"""Which directory record stands for which SOP class, and its keys (PS3.3 F.5, with those that PS3.11 adds)."""

from dataclasses import dataclass
from functools import lru_cache

from appliance.encoding.dataset.attributes import tags_of
from appliance.encoding.dataset.syntaxes import name_of


@dataclass(frozen=True)
class Keys:
    """The keys of one type of directory record, as keywords separated by spaces."""

    required: str = ""  # Type 1.
    present: str = ""  # Type 2.
    optional: str = ""  # Written if the object has a value.


_CONTENT = "InstanceNumber ContentDate ContentTime"
_DESCRIBED = "ContentDescription ContentCreatorName"
_IDENTIFIED = Keys(f"{_CONTENT} ContentLabel", _DESCRIBED)

KEYS = {
    "PATIENT": Keys("PatientID", "PatientName", "IssuerOfPatientID PatientBirthDate PatientSex"),
    "STUDY": Keys("StudyDate StudyTime StudyID StudyInstanceUID", "StudyDescription AccessionNumber"),
    "SERIES": Keys(
        "Modality SeriesInstanceUID SeriesNumber",
        optional="SeriesDescription InstitutionName InstitutionAddress PerformingPhysicianName",
    ),
    "IMAGE": Keys(
        "InstanceNumber",
        optional="""
            ImageType ReferencedImageSequence Rows Columns NumberOfFrames CalibrationImage LossyImageCompressionRatio
            FrameOfReferenceUID SynchronizationFrameOfReferenceUID AcquisitionTimeSynchronized AcquisitionDateTime
            ImagePositionPatient ImageOrientationPatient PixelSpacing""",
    ),
    "RT DOSE": Keys("InstanceNumber DoseSummationType"),
    "RT STRUCTURE SET": Keys("InstanceNumber StructureSetLabel", "StructureSetDate StructureSetTime"),
    "RT PLAN": Keys("InstanceNumber RTPlanLabel", "RTPlanDate RTPlanTime"),
    "RT TREAT RECORD": Keys("InstanceNumber", "TreatmentDate TreatmentTime"),
    "RADIOTHERAPY": Keys("InstanceNumber", _DESCRIBED, "UserContentLabel UserContentLongLabel"),
    "PRESENTATION": Keys(
        "InstanceNumber ContentLabel PresentationCreationDate PresentationCreationTime",
        _DESCRIBED,
        "ReferencedSeriesSequence BlendingSequence",
    ),
    "SR DOCUMENT": Keys(
        f"{_CONTENT} CompletionFlag VerificationFlag ConceptNameCodeSequence",
        optional="VerificationDateTime ContentSequence",
    ),
    "KEY OBJECT DOC": Keys(f"{_CONTENT} ConceptNameCodeSequence", optional="ContentSequence"),
    "SPECTROSCOPY": Keys(
        f"{_CONTENT} ImageType NumberOfFrames Rows Columns DataPointRows DataPointColumns",
        optional="ReferencedImageEvidenceSequence",
    ),
    "ENCAP DOC": Keys(
        "InstanceNumber MIMETypeOfEncapsulatedDocument",
        "ContentDate ContentTime DocumentTitle ConceptNameCodeSequence",
        "HL7InstanceIdentifier",
    ),
    "WAVEFORM": Keys(_CONTENT),
    "RAW DATA": Keys("ContentDate ContentTime", "InstanceNumber"),
    **dict.fromkeys(("REGISTRATION", "FIDUCIAL", "VALUE MAP", "SURFACE", "TRACT", "ANNOTATION"), _IDENTIFIED),
    "MEASUREMENT": _IDENTIFIED,
    "STEREOMETRIC": Keys("InstanceNumber ContentLabel", _DESCRIBED),
    "SURFACE SCAN": Keys("ContentDate ContentTime"),
    "ASSESSMENT": Keys("InstanceNumber InstanceCreationDate", "InstanceCreationTime"),
    "PLAN": Keys(),
    "HANGING PROTOCOL": Keys(
        """
        HangingProtocolName HangingProtocolDescription HangingProtocolLevel HangingProtocolCreator
        HangingProtocolCreationDateTime HangingProtocolDefinitionSequence NumberOfPriorsReferenced""",
        "HangingProtocolUserIdentificationCodeSequence",
    ),
    "PALETTE": Keys("ContentLabel", "ContentDescription"),
    "IMPLANT": Keys("Manufacturer ImplantName ImplantPartNumber", optional="ImplantSize"),
    "IMPLANT ASSY": Keys("ImplantAssemblyTemplateName Manufacturer ProcedureTypeCodeSequence"),
    "IMPLANT GROUP": Keys("ImplantTemplateGroupName ImplantTemplateGroupIssuer"),
    "INVENTORY": Keys(
        "ContentDate ContentTime InventoryLevel InventoryCompletionStatus",
        optional="InventoryPurpose NumberOfStudyRecordsInInstance TotalNumberOfStudyRecords",
    ),
    "PRIVATE": Keys("PrivateRecordUID"),
    # Retired with their classes (PS3.3-2004).
    "OVERLAY": Keys("OverlayNumber"),
    "CURVE": Keys("CurveNumber"),
    "MODALITY LUT": Keys("LUTNumber"),
    "VOI LUT": Keys("LUTNumber"),
}

# The top-level attributes of an object from which its records are made. The index keeps only some of them.
TAGS = tags_of(
    " ".join(f"{keys.required} {keys.present} {keys.optional}" for keys in KEYS.values())
    + " SeriesDate SeriesTime VerifyingObserverSequence"
)

_ROOT = "1.2.840.10008.5.1.4."
# How a class's UID goes on after the root. A final dot takes in a whole family.
_CLASSES = {
    "IMAGE": "1.1.6.2 1.1.30 1.1.66.4 1.1.66.7 1.1.66.8 1.1.77.1.5.8 1.1.81.1 1.1.82.1",
    "RT DOSE": "1.1.481.2",
    "RT STRUCTURE SET": "1.1.481.3",
    "RT PLAN": "1.1.481.5 1.1.481.8",
    "RT TREAT RECORD": "1.1.481.4 1.1.481.6 1.1.481.7 1.1.481.9",
    "RADIOTHERAPY": " ".join(f"1.1.481.{number}" for number in (*range(10, 21), 22)),
    "PLAN": "34.1 34.7 34.10 1.1.481.21 1.1.481.25",
    "PRESENTATION": "1.1.11. 1.1.131",
    "SR DOCUMENT": "1.1.88. 1.1.78.6 1.1.79.1",
    "KEY OBJECT DOC": "1.1.88.59",
    "SPECTROSCOPY": "1.1.4.2",
    "ENCAP DOC": "1.1.104.",
    "WAVEFORM": "1.1.9.",
    "RAW DATA": "1.1.66",
    "REGISTRATION": "1.1.66.1 1.1.66.3",
    "FIDUCIAL": "1.1.66.2",
    "VALUE MAP": "1.1.67",
    "SURFACE": "1.1.66.5",
    "TRACT": "1.1.66.6",
    "ANNOTATION": "1.1.91.1",
    "MEASUREMENT": "1.1.78. 1.1.80.1",
    "STEREOMETRIC": "1.1.77.1.5.3",
    "SURFACE SCAN": "1.1.68.",
    "ASSESSMENT": "1.1.90.1",
    "HANGING PROTOCOL": "38.1",
    "PALETTE": "39.1",
    "IMPLANT": "43.1",
    "IMPLANT ASSY": "44.1",
    "IMPLANT GROUP": "45.1",
    "INVENTORY": "1.1.201.1",
    "OVERLAY": "1.1.8",
    "CURVE": "1.1.9 1.1.129",
    "MODALITY LUT": "1.1.10",
    "VOI LUT": "1.1.11",
}
_BY_CLASS = {_ROOT + end: kind for kind, ends in _CLASSES.items() for end in ends.split()}


@lru_cache(maxsize=1024)
def record_type(sop_class: str, *, has_pixels: bool) -> str:
    """Return the Directory Record Type for a SOP class.

    A class for which the standard has no record gets IMAGE or PRIVATE, by what the object holds.
    """
    families = (kind for start, kind in _BY_CLASS.items() if start.endswith(".") and sop_class.startswith(start))
    if kind := _BY_CLASS.get(sop_class) or next(families, None):
        return kind
    return "IMAGE" if has_pixels or "Image Storage" in name_of(sop_class) else "PRIVATE"
