"""The job that tells a station of a correction or of a study's progress, by the retired Detached Study Management."""

import sqlite3
from contextlib import suppress
from dataclasses import replace

from appliance.archive.correction_records import correction_table
from appliance.archive.correction_records.journal import COMMITTED, Action, Correction, Deletion
from appliance.archive.corrections.values import is_editable
from appliance.archive.database import identities
from appliance.archive.database.tables import instance_table, series_table, study_table
from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.settings.configuration import Configuration
from appliance.settings.stations import CHANGES
from appliance.wire import conversation
from appliance.wire.conversation import NotOfferedError
from appliance.wire.dimse import Operation, is_out_of_resources, is_warning, request
from appliance.wire.negotiation import Roles
from appliance.wire.status import Status

STUDY_MANAGEMENT, DETAILED_MANAGEMENT = "1.2.840.10008.3.1.2.3.1", "1.2.528.1.1001.3.1.2.3.1"
DELETED, UPDATED = 8, 9
# Below the level of the study: the sequence that lists what is deleted, and the key in its items.
REFERENCES = {
    "SERIES": ("ReferencedSeriesSequence", "SeriesInstanceUID"),
    "IMAGE": ("ReferencedImageSequence", "ReferencedSOPInstanceUID"),
}
_SHARED = "the notice would also change another patient's images with this study UID; edit it there, and drop this job"


def add(db: sqlite3.Connection, correction: Correction, configuration: Configuration) -> None:
    """Queue notices of a correction for the stations that want them, except the one that it came from.

    A correction that changes nothing is not made, so no notice circles among archives.
    """
    if correction.what == COMMITTED:  # Only our copy has gone. On a notice, the others would delete theirs.
        return
    notices: list[tuple[str, dict[str, object]]] = [(edit.study, {"values": edit.changes}) for edit in correction.edits]
    if correction.deletion and correction.deletion.study:
        notices = [(correction.deletion.study, {"deletion": correction.id})]
    elif correction.action == Action.UNDO and (undone := correction_table.with_id(db, correction.concerns)):
        edits = undone.correction.edits
        notices = [
            (one.study, {"values": {key: one.before[key] for key in one.before.keys() & one.changes}}) for one in edits
        ]
    _queue(db, notices, correction.station, configuration)


def add_progress(
    db: sqlite3.Connection, study: str, event: int, reported: Attributes, source: str, configuration: Configuration
) -> None:
    """Queue an event of a study's progress for the stations that want it, except the one that reported it."""
    _queue(db, [(study, {"values": reported, "event": event})], source, configuration)


def _queue(
    db: sqlite3.Connection, notices: list[tuple[str, dict[str, object]]], source: str, configuration: Configuration
) -> None:
    for station in configuration.stations:
        if CHANGES in station.notify and not station.has_title(source):
            for study, detail in notices:
                queue.add(db, Kind.CHANGE, station.ae_title, study, detail=detail | {"shared": _is_shared(db, study)})


def run(attempt: Attempt) -> Verdict:
    if "values" in (detail := attempt.detail()):
        with attempt.partition.reading() as db:
            if detail.get("shared") or _is_shared(db, attempt.job.subject):
                return Verdict(Next.FAILED, _SHARED)
        values: Attributes = {key: text for key, text in detail["values"].items() if is_editable(key)}
        return _tell(attempt, STUDY_MANAGEMENT, detail.get("event", UPDATED), values)
    with attempt.partition.reading() as db:
        known = correction_table.with_id(db, detail["deletion"])
    if not known or known.fate == Action.UNDO or not (deletion := known.correction.deletion):
        return Verdict(Next.DONE, "the deletion was undone before it was told")
    with attempt.partition.reading() as db:
        if not (deletion := _narrowed(db, deletion)):
            return Verdict(Next.DONE, "what was deleted has been stored again before it was told")
    if deletion.level in REFERENCES:
        return _tell(attempt, DETAILED_MANAGEMENT, DELETED, _references(deletion))
    with suppress(NotOfferedError):
        return _tell(attempt, DETAILED_MANAGEMENT, DELETED, {"QueryRetrieveLevel": deletion.level})
    return _tell(attempt, STUDY_MANAGEMENT, DELETED, {})  # The standard class knows only whole studies.


def _is_shared(db: sqlite3.Connection, study: str) -> bool:
    return len(identities.of_study(db, study)) > 1


def _narrowed(db: sqlite3.Connection, deletion: Deletion) -> Deletion | None:
    """Narrow a deletion to single instances if its UID is still in use here. Return None if none is still gone.

    The UID may be in use for another patient, or for images sent since.
    """
    find = {"SERIES": series_table.with_uid, "IMAGE": instance_table.current_file}.get(
        deletion.level, study_table.with_uid
    )
    named = deletion.named if deletion.level in REFERENCES else [deletion.study]
    if not any(find(db, uid) for uid in named):
        return deletion
    gone = [uid for uid in dict.fromkeys(uid for uid, _ in deletion.files) if not instance_table.current_file(db, uid)]
    return replace(deletion, level="IMAGE", named=gone) if gone else None


def _references(deletion: Deletion) -> Attributes:
    sequence, key = REFERENCES[deletion.level]
    return {"QueryRetrieveLevel": deletion.level, sequence: [{key: uid} for uid in deletion.named]}


def _tell(attempt: Attempt, sop_class: str, event: int, information: Attributes) -> Verdict:
    study, roles = attempt.job.subject, Roles(scu=False, scp=True)
    command = request(Operation.N_EVENT_REPORT, sop_class, study) | {"EventTypeID": str(event)}
    with conversation.call(attempt.station(), attempt.settings, sop_class, attempt.checkpoint, roles=roles) as peer:
        status = peer.ask(command, information | {"StudyInstanceUID": study}).status
    if not status or is_warning(status) or status == Status.NO_SUCH_INSTANCE:
        return Verdict(Next.DONE, "it does not have that" if status == Status.NO_SUCH_INSTANCE else "")
    is_temporary = is_out_of_resources(status) or status == Status.PROCESSING_FAILURE
    return Verdict(Next.AGAIN if is_temporary else Next.FAILED, f"it answered {status:04X}")
