"""Apply the edits and deletions that stations report by Detached Study Management events.

This includes EA's private variant, which deletes series and instances.
"""

import logging
import sqlite3

from appliance.archive.attributes.keys import Level
from appliance.archive.correction_records.correction_table import IndexedCorrection
from appliance.archive.corrections import values
from appliance.archive.corrections.editor import CorrectionEditor
from appliance.archive.database import identities
from appliance.archive.database.tables import instance_table, progress_table
from appliance.archive.files import StoredFile
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.audit.actor import Actor
from appliance.encoding.dataset.attributes import Attributes, items_of, text_of
from appliance.errors import ApplianceError
from appliance.jobs.kinds.changes import DELETED, DETAILED_MANAGEMENT, REFERENCES, UPDATED
from appliance.services import study_progress
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.services.restrictions import restriction_of
from appliance.settings.stations import Right
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_RIGHTS = {DELETED: Right.DELETE, UPDATED: Right.EDIT}


def take_event(exchange: Exchange, storage: TieredStorage) -> None:
    """Apply an event. Success is answered once the correction, or the study's progress, is on the disk."""
    event = exchange.command.number("EventTypeID") or 0
    if not 0 < event <= UPDATED:
        raise RefusedError(Status.NO_SUCH_EVENT, f"the events are 1 to {UPDATED}")
    if event in _RIGHTS and _RIGHTS[event] not in exchange.caller.rights:
        raise RefusedError(Status.NOT_AUTHORIZED, f"this station has no right to {_RIGHTS[event]}")
    told = exchange.read_message()[1] if exchange.command.has_data else {}
    if event in study_progress.EVENTS:
        return study_progress.take_event(exchange, storage, event, told)
    title = exchange.caller.ae_title
    what = "study deleted" if event == DELETED else "study updated"
    corrector = CorrectionEditor(storage, Actor(title, exchange.caller.address), what, title)
    try:
        made, is_complete = (_delete if event == DELETED else _update)(exchange, corrector, told)
    except ApplianceError as error:
        raise RefusedError(Status.PROCESSING_FAILURE, str(error)) from None
    if made:
        log.warning(
            "%s: %s %s: correction %d", exchange.caller, corrector.what, made.correction.studies[0], made.number
        )
    if not is_complete:
        raise RefusedError(Status.NO_SUCH_INSTANCE, "some of what it names is not stored in that study")
    return exchange.respond(Status.SUCCESS)


def _update(exchange: Exchange, corrector: CorrectionEditor, told: Attributes) -> tuple[IndexedCorrection | None, bool]:
    try:
        wanted = {key: values.checked(key, text_of(told, key)) for key in told if values.is_editable(key)}
    except ApplianceError as error:
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, str(error)) from None
    if not exchange.caller.is_appliance:
        wanted = {key: text for key, text in wanted.items() if text}  # Type 2: empty is what it does not know.
    made = corrector.edit(lambda db: {_study(db, exchange, corrector, told): wanted})
    if wanted.keys() & study_progress.KEYS:  # The update outranks earlier events, also where it needed no edit.
        with corrector.partition.changing() as db:
            progress_table.forget(db, study_progress.study_named(db, exchange, told), wanted)
    return made, True


def _delete(exchange: Exchange, corrector: CorrectionEditor, told: Attributes) -> tuple[IndexedCorrection | None, bool]:
    level = text_of(told, "QueryRetrieveLevel").upper()
    if not level and exchange.context.sop_class != DETAILED_MANAGEMENT:
        level = "SERIES or IMAGE" if any(told.get(sequence) for sequence, _ in REFERENCES.values()) else "STUDY"
    if level != "STUDY" and level not in REFERENCES:
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, "the level must be STUDY, SERIES or IMAGE")
    named, missing = [] if level == "STUDY" else _named(told, level), list[str]()

    def choose(db: sqlite3.Connection) -> tuple[int, list[StoredFile]]:
        row = _study(db, exchange, corrector, told)
        if level == "STUDY":
            return row, instance_table.in_study_row(db, row)
        found = {uid: instance_table.in_part(db, row, Level[level], uid) for uid in named}
        missing[:] = (uid for uid, files in found.items() if not files)
        return row, [file for files in found.values() for file in files]

    return corrector.delete(choose, Level[level], named), not missing


def _named(told: Attributes, level: str) -> list[str]:
    sequence, key = REFERENCES[level]
    # Some put the images inside their series' items.
    nested = (item for series in items_of(told, REFERENCES["SERIES"][0]) for item in items_of(series, sequence))
    if not (named := [text_of(item, key) for item in (*items_of(told, sequence), *nested)]) or not all(named):
        raise RefusedError(Status.INVALID_ARGUMENT_VALUE, f"each item of {sequence} needs its UID")
    return list(dict.fromkeys(named))


def _study(db: sqlite3.Connection, exchange: Exchange, corrector: CorrectionEditor, told: Attributes) -> int:
    """Return the row of the study that an event is about.

    Its UID is the event's SOP instance. Some senders use another UID there, and name the study in the data set.
    """
    restriction = restriction_of(exchange, corrector.partition.keys())
    for uid in filter(None, (exchange.command.sop_instance, text_of(told, "StudyInstanceUID"))):
        rows = [row for one in identities.of_study(db, uid) for row, its in one.studies.items() if its == uid]
        if len(rows := [row for row in rows if restriction.allows(db, row)]) > 1:
            raise RefusedError(Status.PROCESSING_FAILURE, "that UID came with several identities; see `conflicts`")
        if rows:
            return rows[0]
    raise RefusedError(Status.NO_SUCH_INSTANCE, "no study with that UID is stored")
