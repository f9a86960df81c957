"""The jobs that tell a station what a study holds, once no instance of it has arrived for a while."""

from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import Rules
from appliance.archive.database.tables import instance_table
from appliance.archive.search.computed import COMPUTED
from appliance.archive.search.query import Query
from appliance.encoding.dataset.attributes import Attributes, new_uid, text_of
from appliance.jobs.attempt import Attempt
from appliance.jobs.kinds.commit import reference
from appliance.jobs.queue import Next, Verdict
from appliance.wire import conversation
from appliance.wire.dimse import Operation, is_warning, request, store_request

STUDY_CONTENT = "1.2.840.10008.1.9"
AVAILABILITY = "1.2.840.10008.5.1.4.33"

_CONTENT_SUCCESSES = range(4)  # The peer has all of the study, part, none, or does not know.

Series = dict[str, list[Attributes]]  # The references to its instances, by each series' UID.


def run_content(attempt: Attempt) -> Verdict:
    """Send a Basic Study Content Notification, which later editions of the standard have retired."""
    for study, series in _contents(attempt):
        uid, title = new_uid(), attempt.settings.ae_title
        descriptor: Attributes = {
            "SOPClassUID": STUDY_CONTENT,
            "SOPInstanceUID": uid,
            **{key: text_of(study, key) for key in ("PatientName", "PatientID", "StudyID", "StudyInstanceUID")},
            "ReferencedSeriesSequence": [
                {"SeriesInstanceUID": one, "RetrieveAETitle": title, "ReferencedImageSequence": references}
                for one, references in series.items()
            ],
        }
        status = _tell(attempt, STUDY_CONTENT, store_request(STUDY_CONTENT, uid), descriptor)
        if status not in _CONTENT_SUCCESSES and not is_warning(status):
            return Verdict(Next.AGAIN, f"it answered {status:04X}")
    return Verdict(Next.DONE)


def run_availability(attempt: Attempt) -> Verdict:
    """Send an Instance Availability Notification (PS3.4 Annex R)."""
    for _, series in _contents(attempt, with_availability=True):
        notice: Attributes = {
            "ReferencedPerformedProcedureStepSequence": [],
            "StudyInstanceUID": attempt.job.subject,
            "ReferencedSeriesSequence": [
                {"SeriesInstanceUID": one, "ReferencedSOPSequence": references} for one, references in series.items()
            ],
        }
        status = _tell(attempt, AVAILABILITY, request(Operation.N_CREATE, AVAILABILITY, new_uid()), notice)
        if status and not is_warning(status):
            return Verdict(Next.AGAIN, f"it answered {status:04X}")
    return Verdict(Next.DONE)


def _tell(attempt: Attempt, sop_class: str, command: Attributes, data: Attributes) -> int:
    with conversation.call(attempt.station(), attempt.settings, sop_class, attempt.checkpoint) as peer:
        return peer.ask(command, data).status


def _contents(attempt: Attempt, *, with_availability: bool = False) -> list[tuple[Attributes, Series]]:
    """Return the attributes of the job's study, with references to its instances by series.

    A study UID that came with two patient identities gives two studies.
    """
    studies: dict[int, tuple[Attributes, Series]] = {}
    with attempt.storage.reading() as db:
        query = Query(db, Level.IMAGE, {"StudyInstanceUID": attempt.job.subject}, attempt.partition.keys(), Rules())
        for _, study, series, instance in query.matches(attempt.checkpoint):
            (file,) = instance_table.files_between(db, instance.row, instance.row)
            known = studies.setdefault(study.row, (study.attributes, {}))[1]
            references = known.setdefault(text_of(series.attributes, "SeriesInstanceUID"), [])
            references.append(reference(file.sop_class_uid, file.sop_instance_uid))
            if with_availability:
                availability = COMPUTED[Level.IMAGE]["InstanceAvailability"](db, instance.row)
                references[-1] |= {"InstanceAvailability": availability, "RetrieveAETitle": attempt.settings.ae_title}
    return list(studies.values())
