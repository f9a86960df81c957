"""Keep the progress that stations report of a study, and answer N-GET, by Detached Study Management."""

import logging
import sqlite3

from appliance.archive.attributes.keys import Level
from appliance.archive.corrections import values
from appliance.archive.database.tables import progress_table, study_table
from appliance.archive.intake.ingest import MAX_UID_CHARACTERS
from appliance.archive.search.computed import COMPUTED
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.dataset import attributes
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import ApplianceError
from appliance.jobs.kinds import changes
from appliance.services import n_get
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.services.restrictions import restriction_of
from appliance.wire.status import Status

log = logging.getLogger(__name__)

# The Study Status ID that each event stands for, unless it brings one.
EVENTS = dict(enumerate(("CREATED", "SCHEDULED", "ARRIVED", "STARTED", "COMPLETED", "VERIFIED", "READ"), 1))
KEYS = """
    StudyStatusID StudyPriorityID ScheduledStudyStartDate ScheduledStudyStartTime ScheduledStudyStopDate
    ScheduledStudyStopTime ScheduledStudyLocation StudyArrivalDate StudyArrivalTime StudyCompletionDate
    StudyCompletionTime StudyVerifiedDate StudyVerifiedTime StudyReadDate StudyReadTime
""".split()  # noqa: SIM905
_NOT_STORED = "no study with that UID is stored"


def take_event(exchange: Exchange, storage: TieredStorage, event: int, told: Attributes) -> None:
    """Record one of `EVENTS`, and queue it for the stations that want to know. The first ones precede any image."""
    try:
        reported: Attributes = {key: values.checked(key, text) for key in KEYS if (text := text_of(told, key))}
    except ApplianceError as error:
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, str(error)) from None
    reported.setdefault(progress_table.STATUS, EVENTS[event])
    restriction = restriction_of(exchange, storage.partition.keys())
    with storage.partition.changing() as db:
        study = study_named(db, exchange, told)
        if not (restriction.allows_uid(db, study) if restriction.wanted else 0 < len(study) <= MAX_UID_CHARACTERS):
            raise RefusedError(Status.NO_SUCH_INSTANCE, _NOT_STORED)
        # What another appliance tells is not passed on, so that no event circles among archives.
        if progress_table.note(db, study, reported) and not exchange.caller.is_appliance:
            changes.add_progress(db, study, event, reported, exchange.caller.ae_title, exchange.configuration)
    log.info("%s: study %s has reached %s", exchange.caller, study, EVENTS[event])
    exchange.respond(Status.SUCCESS)


def study_named(db: sqlite3.Connection, exchange: Exchange, told: Attributes) -> str:
    """Return the UID of an event's study: its SOP instance, unless that is no stored study and its data set has one."""
    uid = exchange.command.sop_instance
    return uid if study_table.has_study(db, uid) else text_of(told, "StudyInstanceUID") or uid


def answer_get(exchange: Exchange, storage: TieredStorage) -> None:
    """Answer an N-GET with the attributes that it lists, or with all that have a value (PS3.7 10.1.2)."""
    study: Attributes = {"StudyInstanceUID": exchange.command.sop_instance}
    exchange.record.identifier = attributes.encode(study, exchange.layout)
    n_get.answer(exchange, _attributes_of(exchange, storage) | study)


def _attributes_of(exchange: Exchange, storage: TieredStorage) -> Attributes:
    """Return every attribute that we keep of the study that a request names, empty if it has no value."""
    uid, keys = exchange.command.sop_instance, storage.partition.keys()
    restriction, blank = restriction_of(exchange, keys), dict.fromkeys([*keys.by_level[Level.STUDY], *KEYS], "")
    with storage.reading() as db:
        reported = progress_table.of_study(db, uid)
        rows = [row for row in study_table.rows_of(db, uid) if restriction.allows(db, row)]
        if len(rows) > 1:
            raise RefusedError(Status.PROCESSING_FAILURE, "that UID came with several identities; see `conflicts`")
        if rows:
            stored = study_table.get(db, rows[0]).attributes
            computed = {key: compute(db, rows[0]) for key, compute in COMPUTED[Level.STUDY].items()}
            return {key: stored.get(key, "") for key in blank} | computed | reported
    if restriction.wanted or not reported:
        raise RefusedError(Status.NO_SUCH_INSTANCE, _NOT_STORED)
    return {**blank, **reported}
