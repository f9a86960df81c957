"""The attributes that describe a person, and so must not stay with a study that is moved to another patient."""

from appliance.archive.attributes import plausibility
from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.encoding.dataset.attributes import Attributes, tag_of, tags_of, text_of

# A move gives these the other patient's values, as the index has them.
FOLLOWING = indexed_keys().by_level[Level.PATIENT]
# Taken at the study. They may be the right person's after all, so a move shows them to the operator.
MEASURED = (
    "PatientAge",
    "PatientSize",
    "PatientWeight",
    "PatientBodyMassIndex",
    "MeasuredAPDimension",
    "MeasuredLateralDimension",
)

_GROUPS = (0x0010, 0x0038)  # Patient and visit. By group, so that attributes newer than our dictionary count too.
# The rest of the Patient, Patient Study and Clinical Trial Subject modules (PS3.3 C.7.1.1, C.7.2.2, C.7.1.3).
_ELSEWHERE = tags_of(
    """
    AdmittingDiagnosesDescription AdmittingDiagnosesCodeSequence ReferencedPatientSequence ReferencedVisitSequence
    00081301 00081302 00081303 00081304 ClinicalTrialSubjectID IssuerOfClinicalTrialSubjectID
    ClinicalTrialSubjectReadingID IssuerOfClinicalTrialSubjectReadingID ConsentForClinicalTrialUseSequence
    ReasonForVisit ReasonForVisitCodeSequence PatientTransportArrangements
    ConfidentialityConstraintOnPatientDataDescription
    """
)
# Those that follow, and two that describe the images although they are in the patient's group.
_NOT_CLEARED = frozenset(map(tag_of, FOLLOWING)) | tags_of("AnatomicalOrientationType ExaminedBodyThickness")


def is_cleared_by_move(tag: int) -> bool:
    return (tag >> 16 in _GROUPS or tag in _ELSEWHERE) and tag not in _NOT_CLEARED and tag & 0xFFFF != 0


def cleared_by_move(attributes: Attributes, changes: dict[str, str]) -> dict[str, str]:
    """Return the further changes that moving a study to another patient makes, beside `changes`.

    Personal attributes are emptied, and the age is worked out again.
    """
    more = {key: "" for key, value in attributes.items() if value and is_cleared_by_move(tag_of(key))}
    if "PatientAge" in more:
        more["PatientAge"] = age_at_study({**attributes, **changes})
    return more


def age_at_study(attributes: Attributes) -> str:
    """Patient's Age from the birth date and the study's date, or empty if they do not give one."""
    born, studied = (plausibility.day_of(text_of(attributes, key)) for key in ("PatientBirthDate", "StudyDate"))
    if not born or not studied or born > studied:
        return ""
    months = 12 * (studied.year - born.year) + studied.month - born.month - (studied.day < born.day)
    if months >= 12:
        return f"{months // 12:03}Y" if months < 12_000 else ""
    return f"{months:03}M" if months else f"{(studied - born).days:03}D"
