"""Find the worklist entry that a performed procedure step was done for.

PS3.4 table F.7.2-1 requires only the Study Instance UID of what was scheduled, and some modalities make up even that.
"""

from collections.abc import Callable, Mapping

from appliance.archive.workflow.entries import CANCELED, START_DATE, STATION, STATUS, STEP_ID, step_of
from appliance.encoding.dataset.attributes import Attributes, text_of

# One device is booked under either term, whichever it reports.
_ALIKE = ({"CR", "DX", "RG"}, {"RF", "XA"})


def entry_for(scheduled: Attributes, performed: Attributes, entries: Mapping[int, Attributes]) -> int | None:
    """Return the number of the entry that an item of a step's Scheduled Step Attributes Sequence refers to.

    None if it could be any of several: it is better to offer a step that is done than to hide one that is not.
    """
    found = {number: entry | step_of(entry) for number, entry in entries.items()}

    def those(test: Callable[[Attributes], bool]) -> dict[int, Attributes]:
        return {number: entry for number, entry in found.items() if test(entry)}

    def having(keyword: str, wanted: str) -> dict[int, Attributes]:
        return those(lambda entry: bool(wanted) and wanted in text_of(entry, keyword).split("\\"))

    def agreeing(keyword: str) -> dict[int, Attributes]:
        return having(keyword, text_of(scheduled, keyword))

    modality = text_of(performed, "Modality").upper()
    if text_of(scheduled, STEP_ID):
        found = agreeing(STEP_ID)
    elif modality:
        alike = {"", modality}.union(*(terms for terms in _ALIKE if modality in terms))
        found = those(lambda entry: text_of(entry, "Modality") in alike)
    if of_study := agreeing("StudyInstanceUID"):
        found = of_study
    else:
        found = having("PatientID", text_of(performed, "PatientID"))
        found = agreeing("AccessionNumber")
    found = having("Modality", modality) or found
    found = agreeing("RequestedProcedureID") or found
    found = agreeing("ScheduledProcedureStepDescription") or found
    found = having(STATION, text_of(performed, "PerformedStationAETitle")) or found
    found = those(lambda entry: entry.get(STATUS) != CANCELED) or found
    found = having(START_DATE, text_of(performed, "PerformedProcedureStepStartDate")) or found
    return next(iter(found)) if len(found) == 1 else None
