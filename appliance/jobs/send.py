"""The job that sends instances to a station."""

import sqlite3
from collections.abc import Callable

from appliance.archive import index
from appliance.archive.files import StoredFile
from appliance.archive.keys import Keys, Level
from appliance.archive.matching import Rules
from appliance.archive.query import Query
from appliance.encoding.attributes import Attributes, text_of
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.delivery import Courier
from appliance.jobs.queue import Priority
from appliance.jobs.trip import Setback, Trip
from appliance.settings.stations import find_destination
from appliance.wire.dimse import Command, is_warning

KIND = "send"

_OUT_OF_RESOURCES = 0xA7
_ON_THE_WIRE = {Priority.NORMAL: "0", Priority.HIGH: "1", Priority.LOW: "2"}  # PS3.7 table 9.3-1.


def select(
    db: sqlite3.Connection, keys: Keys, wanted: Attributes, tick: Callable[[], None]
) -> tuple[int, dict[str, list[str]]]:
    """How many patients match, and their instances by study. Each study is one job, and so one association."""
    patients, studies = set(), dict[str, list[str]]()
    for patient, study, _, instance in Query(db, Level.IMAGE, wanted, keys, Rules()).matches(tick):
        (uid,) = db.execute("SELECT uid FROM instances WHERE id = ?", (instance.row,)).fetchone()
        patients.add(patient.row)
        studies.setdefault(text_of(study.attributes, "StudyInstanceUID") or uid, []).append(uid)
    return len(patients), studies


def run(attempt: Attempt) -> None:
    job = attempt.job
    if not (station := find_destination(attempt.configuration.stations, job.station)):
        attempt.reason, attempt.is_station_down = f"no station {job.station} has a port to call", True
        return
    with attempt.partition.reading() as db:
        files = {uid: index.current_file(db, uid) for uid in queue.waiting_items(db, job)}
    for uid, file in files.items():
        if not file:
            attempt.note(uid, "it is no longer in the archive")
    courier = Courier(attempt.partition.files, attempt.decoders)
    fields: Attributes = {"Priority": _ON_THE_WIRE[Priority(job.priority)]}
    trip = Trip(station, attempt.configuration.settings, courier, _Progress(attempt), fields)
    trip.carry(list(filter(None, files.values())))


class _Progress:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt

    def keep_alive(self) -> None:
        self._attempt.keep_alive()

    def checkpoint(self) -> None:
        self._attempt.checkpoint()

    def answered(self, file: StoredFile, response: Command) -> None:
        status = response.number("Status")
        if status is None:
            self._attempt.reason = "the peer gave no status"
        elif status == 0 or is_warning(status):
            self._attempt.note(file.sop_instance_uid, None)
        elif status >> 8 == _OUT_OF_RESOURCES:
            self._attempt.reason = f"the peer is out of resources ({status:04X})"
        else:  # The peer's own comment may name the patient, so it is not kept.
            self._attempt.note(file.sop_instance_uid, f"the peer answered {status:04X}")

    def failed(self, files: list[StoredFile], cause: str, setback: Setback) -> None:
        if setback is Setback.LASTING:
            for file in files:
                self._attempt.note(file.sop_instance_uid, cause)
        else:
            self._attempt.reason = cause
            self._attempt.is_station_down |= setback is Setback.NO_ASSOCIATION
