"""C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3)."""

import sqlite3
from collections.abc import Callable
from contextlib import suppress

from appliance.archive import copies
from appliance.archive.files import StoredFile
from appliance.archive.keys import UNIQUE_KEYS, Level
from appliance.archive.matching import BadKeyError, Rules, has_wildcard, is_universal
from appliance.archive.online import UnavailableError
from appliance.archive.query import Query
from appliance.archive.tiers import stock
from appliance.archive.tiers.library import Library
from appliance.encoding.attributes import Attributes, text_of
from appliance.jobs import migrate, recall
from appliance.jobs.delivery import Courier, UndeliverableError
from appliance.jobs.queue import Kind
from appliance.jobs.trip import StoppedError, Trip
from appliance.services.exchange import Exchange
from appliance.services.models import Service
from appliance.services.refusal import RefusedError
from appliance.services.suboperations import RequesterGoneError, SubOperations
from appliance.settings.stations import Station, find_destination, same_title
from appliance.wire.dimse import Operation
from appliance.wire.status import Status

# Where two people share a Patient ID, these tell them apart.
_IDENTITY_KEYS = ("IssuerOfPatientID", "PatientName", "PatientBirthDate")


def retrieve(exchange: Exchange, service: Service, library: Library) -> None:
    wanted = _wanted(exchange.read_identifier()[0], service)
    is_move = service.operation is Operation.C_MOVE
    station = _destination(exchange) if is_move else None
    what = f"C-MOVE to {station.ae_title if station else 'online'}" if is_move else "C-GET"
    exchange.report(what)
    progress = SubOperations(exchange)
    try:
        with suppress(StoppedError):
            files = _select(library, wanted, progress.checkpoint)
            progress.expect(files)
            # The requester cannot wait for a person.
            progress.offline(offline := recall.request_offline(library, files))
            files = [file for file in files if file not in offline]
            library.note_use(files)
            if station:
                Trip(station, exchange.settings, Courier(library), progress, _move_fields(exchange)).carry(files)
            elif is_move:
                _stage(library, files, progress)
            else:
                _get(exchange, files, Courier(library), progress)
            recall.request_offline(library, progress.failures)  # A volume may have gone meanwhile.
    except RequesterGoneError as gone:
        raise gone.cause from None
    progress.finish(what)


def _wanted(identifier: Attributes, service: Service) -> Attributes:
    """The level's own key is required. Those above it narrow the choice if they are given."""
    level = service.level_of(identifier)
    own = text_of(identifier, UNIQUE_KEYS[level])
    if is_universal(own) or has_wildcard(own):
        raise RefusedError(Status.IDENTIFIER_DOES_NOT_MATCH, f"a retrieve needs an exact {UNIQUE_KEYS[level]}")
    keywords = [UNIQUE_KEYS[above] for above in service.levels if above <= level]
    if level is Level.PATIENT:
        keywords += _IDENTITY_KEYS
    return {keyword: text_of(identifier, keyword) for keyword in keywords}


def _destination(exchange: Exchange) -> Station | None:
    """None for ourselves. A station comes first, since two archives may both have kept the default title."""
    title = exchange.command.text("MoveDestination")
    if station := find_destination(exchange.configuration.stations, title):
        return station
    if same_title(title, exchange.settings.ae_title):
        return None
    raise RefusedError(Status.UNKNOWN_DESTINATION, f"no station '{title[:16]}' with a port is in our table")


def _select(library: Library, wanted: Attributes, tick: Callable[[], None]) -> list[StoredFile]:
    try:
        partition = library.partition
        with partition.reading() as db:
            return Query(db, Level.IMAGE, wanted, partition.keys(), Rules()).files(tick)
    except BadKeyError as error:
        raise RefusedError(Status.IDENTIFIER_DOES_NOT_MATCH, str(error)) from None
    except (UnavailableError, sqlite3.Error) as error:
        raise RefusedError(Status.CANNOT_COUNT_MATCHES, str(error)) from None


def _stage(library: Library, files: list[StoredFile], progress: SubOperations) -> None:
    def observe(file: StoredFile, error: Exception | None) -> None:
        if error:
            progress.failed([file], str(error))
        else:
            progress.completed(file)

    migrate.bring_online(library, files, progress.checkpoint, observe)
    with library.partition.changing() as db:  # The rest of each study follows.
        for study in stock.studies_of(db, files):
            if copies.not_at_hand(db, (file.number for file in stock.files_of(db, study, current_only=True))):
                recall.ask(db, Kind.RECALL, study)


def _get(exchange: Exchange, files: list[StoredFile], courier: Courier, progress: SubOperations) -> None:
    association, station = exchange.association, exchange.caller.station
    offered = {context.sop_class for context in association.contexts.values()}
    for file in files:
        progress.checkpoint()
        roles = exchange.terms.roles.get(file.sop_class_uid)
        try:
            if (
                file.sop_class_uid in offered
                and not (roles and roles.scp)
                and not (station and station.get_without_role)
            ):
                raise UndeliverableError("no SCP role was negotiated for the storage class")
            # Nothing may come between the fragments of one message, so there are no pending responses meanwhile.
            response = courier.send(
                association,
                association.contexts.values(),
                file,
                {},
                while_preparing=progress.checkpoint,
                while_sending=lambda: None,
            )
        except UndeliverableError as error:
            progress.failed([file], str(error))
        else:
            progress.answered(file, response)


def _move_fields(exchange: Exchange) -> Attributes:
    fields: Attributes = {
        "Priority": exchange.command.text("Priority") or "0",
        "MoveOriginatorMessageID": str(exchange.command.message_id),
    }
    if exchange.caller.ae_title:
        fields["MoveOriginatorApplicationEntityTitle"] = exchange.caller.ae_title
    return fields
