"""The shape of a worklist entry: the attributes of a patient and an order, with one scheduled procedure step."""

from collections.abc import Mapping

from appliance.encoding.dataset.attributes import Attributes, items_of, without_bulk

STEPS, STATUS = "ScheduledProcedureStepSequence", "ScheduledProcedureStepStatus"
START_DATE, START_TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
STATION, STEP_ID = "ScheduledStationAETitle", "ScheduledProcedureStepID"

# PS3.3 C.4.10 defines the first two, and lets others be added. Information systems add the rest.
SCHEDULED, STARTED = "SCHEDULED", "STARTED"
COMPLETED, DISCONTINUED, CANCELED = "COMPLETED", "DISCONTINUED", "CANCELED"

# PS3.4 table K.6-1, and what ImageBroker and EA add. Any other attribute that an entry has is answered too.
STEP_KEYS = """
    ScheduledStationAETitle ScheduledProcedureStepStartDate ScheduledProcedureStepStartTime Modality
    ScheduledPerformingPhysicianName ScheduledProcedureStepDescription ScheduledStationName ScheduledProcedureStepID
    ScheduledProcedureStepLocation PreMedication RequestedContrastAgent ScheduledProcedureStepStatus
    CommentsOnTheScheduledProcedureStep ScheduledProcedureStepEndDate ScheduledProcedureStepEndTime
""".split()  # noqa: SIM905
STEP_SEQUENCES = ("ScheduledProtocolCodeSequence",)
ORDER_KEYS = """
    RequestedProcedureID RequestedProcedureDescription StudyInstanceUID RequestedProcedurePriority
    PatientTransportArrangements AccessionNumber RequestingPhysician ReferringPhysicianName AdmissionID
    CurrentPatientLocation PatientName PatientID IssuerOfPatientID PatientBirthDate PatientSex PatientWeight PatientSize
    ConfidentialityConstraintOnPatientDataDescription PatientState PregnancyStatus MedicalAlerts Allergies SpecialNeeds
    StudyID StudyDescription StudyDate StudyTime ReasonForTheRequestedProcedure InstitutionName PatientComments
    PatientAge
""".split()  # noqa: SIM905
ORDER_SEQUENCES = ("RequestedProcedureCodeSequence", "ReferencedStudySequence", "ReferencedPatientSequence")
PATIENT_KEYS = ("PatientID", "PatientName")  # An entry needs one of them.

# The Scheduled Procedure Step module (PS3.3 C.4.10).
IN_STEP = frozenset(
    {*STEP_KEYS, *STEP_SEQUENCES, "ScheduledPerformingPhysicianIdentificationSequence", "AnatomicalOrientationType"}
    | {"ReferencedDefinedProtocolSequence", "ReferencedPerformedProtocolSequence"}
)


def step_of(attributes: Attributes) -> Attributes:
    return next(iter(items_of(attributes, STEPS)), {})


def split(data_set: Attributes) -> list[Attributes]:
    """Split a worklist data set into one entry for each of its scheduled steps."""
    order = {key: value for key, value in without_bulk(data_set).items() if value and key != "SpecificCharacterSet"}
    return [order | {STEPS: [step]} for step in items_of(order, STEPS) or [{}]]


def with_values(entry: Attributes, values: Mapping[str, str]) -> Attributes:
    """Return the entry with these values set, each in the order or in the step as the standard has it.

    A key is a keyword, or a path into a sequence's first item, such as `RequestedProcedureCodeSequence.CodeValue`.
    An empty value removes the attribute.
    """
    entry = entry | {STEPS: [step_of(entry)]}
    for key, value in values.items():
        path = key.split(".")
        entry = _with_value(entry, [STEPS, *path] if path[0] in IN_STEP else path, value)
    return entry | {STEPS: [step_of(entry)]}


def _with_value(item: Attributes, path: list[str], text: str) -> Attributes:
    keyword, *rest = path
    value: str | list[Attributes] = text
    if rest:
        first, *others = items_of(item, keyword) or [{}]
        value = list(filter(None, [_with_value(first, rest, text), *others]))
    return {key: one for key, one in (item | {keyword: value}).items() if one}
