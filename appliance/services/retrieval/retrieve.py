"""C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3)."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from itertools import zip_longest

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level
from appliance.archive.attributes.matching import BadKeyError, Rules, has_wildcard, is_universal
from appliance.archive.database.tables import copy_table, instance_table, study_table
from appliance.archive.files import StoredFile
from appliance.archive.search.computed import COMPUTED
from appliance.archive.search.query import Query
from appliance.archive.search.restriction import Restriction
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.audit.message import Study
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import CancelledError
from appliance.jobs import recall
from appliance.jobs.kinds import migrate
from appliance.jobs.queue import Kind
from appliance.scu.delivery import Sender, UndeliverableError, batch_sender
from appliance.scu.transfer import Transfer
from appliance.services.exchange import Exchange
from appliance.services.models import Service
from appliance.services.other_archives.federation import Federation
from appliance.services.other_archives.forwarding import Forwarding
from appliance.services.refusal import RefusedError, offending
from appliance.services.restrictions import restriction_of
from appliance.services.retrieval import filters
from appliance.services.retrieval.move_queue import MoveQueue
from appliance.services.suboperations import RequesterGoneError, SubOperations
from appliance.settings.stations import Station, find_destination, same_title
from appliance.wire.dimse import Operation
from appliance.wire.status import Status

# Where two people share a Patient ID, these tell them apart.
_IDENTITY_KEYS = ("IssuerOfPatientID", "PatientName", "PatientBirthDate")


def retrieve(
    exchange: Exchange, service: Service, storage: TieredStorage, move_queue: MoveQueue, federation: Federation
) -> None:
    identifier = exchange.read_identifier()[0]
    level, wanted = service.level_of(identifier), _wanted(identifier, service)
    choice = filters.choice_of(identifier) if level is Level.PATIENT else None
    is_move = service.operation is Operation.C_MOVE
    station = _destination(exchange) if is_move else None
    what = f"C-MOVE to {station.ae_title if station else 'online'}" if is_move else "C-GET"
    exchange.report(what)
    progress = SubOperations(exchange)
    try:
        partition = storage.partition
    except UnavailableError as error:
        raise RefusedError(Status.CANNOT_COUNT_MATCHES, str(error)) from None
    search = _Search(storage, restriction_of(exchange, partition.keys()), progress.checkpoint)
    elsewhere = Forwarding(exchange, partition, federation, search.restriction, progress, station)

    def deliver(files: list[StoredFile]) -> None:
        progress.expect(files)
        # The requester cannot wait for a person.
        progress.offline(offline := recall.request_offline(storage, files, exchange.priority))
        files = [file for file in files if file not in offline]
        storage.note_use(files)
        if station and files:
            with move_queue.slot(exchange.priority, exchange.settings, progress.checkpoint, station.ae_title.upper()):
                Transfer(station, exchange.settings, storage, progress, _move_fields(exchange)).run(files)
        elif is_move:
            _stage(exchange, storage, files, progress)
        else:
            with batch_sender(storage) as sender:
                _get(exchange, files, sender, progress)
        recall.request_offline(storage, progress.failures, exchange.priority)  # A volume may have gone meanwhile.

    try:
        with suppress(CancelledError), closing(elsewhere):
            elsewhere.begin(level, wanted)
            chosen = choice.among([*search.studies(wanted), *elsewhere.studies()], date.today()) if choice else None
            deliver(ours := search.files(wanted, chosen))
            elsewhere.carry_out(chosen, has_any=bool(ours))
            if elsewhere.has_pulled:
                had = {file.sop_instance_uid for file in ours}
                deliver([file for file in search.files(wanted, chosen) if file.sop_instance_uid not in had])
            # A study that we hold is not made to fail by an archive that may well have none of it.
            for title, fault in elsewhere.faults.items() if level is Level.PATIENT or not progress.sent else ():
                progress.fall_short(f"{title}: {fault}")
        progress.finish(what)
    except RequesterGoneError as gone:
        raise gone.cause from None
    finally:
        if station or not is_move:
            exchange.audit.retrieved([*progress.delivered, *progress.failures], station, exchange.record.status)
            exchange.audit.retrieved_studies(map(Study.of, elsewhere.relayed), station, exchange.record.status)


def _wanted(identifier: Attributes, service: Service) -> Attributes:
    """Return the keys that select what to retrieve.

    The level's own key is required. Those above it narrow the choice if they are given.
    """
    level = service.level_of(identifier)
    own = text_of(identifier, UNIQUE_KEYS[level])
    if is_universal(own) or has_wildcard(own):
        reason = f"a retrieve needs an exact {UNIQUE_KEYS[level]}"
        raise RefusedError(Status.IDENTIFIER_DOES_NOT_MATCH, reason, offending(UNIQUE_KEYS[level]))
    keywords = [UNIQUE_KEYS[above] for above in service.levels if above <= level]
    if level is Level.PATIENT:
        keywords += _IDENTITY_KEYS
    return {keyword: text_of(identifier, keyword) for keyword in keywords}


def _destination(exchange: Exchange) -> Station | None:
    """Return the station that a C-MOVE names as its destination, or None for ourselves.

    The station table is searched first, since two archives may both have kept the default title.
    """
    title = exchange.command.text("MoveDestination")
    if station := find_destination(exchange.configuration.stations, title):
        return station
    if same_title(title, exchange.settings.ae_title):
        return None
    raise RefusedError(Status.UNKNOWN_DESTINATION, f"no station '{title[:16]}' with a port is in our table")


@dataclass(frozen=True)
class _Search:
    storage: TieredStorage
    restriction: Restriction
    tick: Callable[[], None]

    def studies(self, wanted: Attributes) -> list[Attributes]:
        modalities = COMPUTED[Level.STUDY]["ModalitiesInStudy"]
        with self._query(Level.STUDY, wanted) as (db, query):
            return [
                one.attributes | {"ModalitiesInStudy": modalities(db, one.row)} for _, one in query.matches(self.tick)
            ]

    def files(self, wanted: Attributes, studies: list[str] | None) -> list[StoredFile]:
        if studies is not None:
            wanted = wanted | {"StudyInstanceUID": "\\".join(studies) or "none"}
        with self._query(Level.IMAGE, wanted) as (_, query):
            return query.files(self.tick)

    @contextmanager
    def _query(self, level: Level, wanted: Attributes) -> Iterator[tuple[sqlite3.Connection, Query]]:
        try:
            with self.storage.reading() as db:
                yield db, Query(db, level, wanted, self.storage.partition.keys(), Rules(), self.restriction)
        except BadKeyError as error:
            raise RefusedError(Status.IDENTIFIER_DOES_NOT_MATCH, str(error), offending(error.key)) from None
        except (UnavailableError, sqlite3.Error) as error:
            raise RefusedError(Status.CANNOT_COUNT_MATCHES, str(error)) from None


def _stage(exchange: Exchange, storage: TieredStorage, files: list[StoredFile], progress: SubOperations) -> None:
    def observe(file: StoredFile, error: Exception | None) -> None:
        if error:
            progress.failed([file], str(error))
        else:
            progress.completed(file)

    migrate.bring_online(storage, files, progress.checkpoint, observe)
    with storage.partition.changing() as db:  # The rest of each study follows.
        for study in study_table.uids_of(db, files):
            if copy_table.not_at_hand(
                db, (file.number for file in instance_table.files_of(db, study, current_only=True))
            ):
                recall.ask(db, Kind.RECALL, study, exchange.priority)


def _get(exchange: Exchange, files: list[StoredFile], sender: Sender, progress: SubOperations) -> None:
    association, station = exchange.association, exchange.caller.station
    offered = {context.sop_class for context in association.contexts.values()}
    for file, following in zip_longest(files, files[1:]):
        progress.checkpoint()
        roles = exchange.parameters.roles.get(file.sop_class_uid)
        try:
            if (
                file.sop_class_uid in offered
                and not (roles and roles.scp)
                and not (station and station.get_without_role)
            ):
                raise UndeliverableError("no SCP role was negotiated for the storage class")
            # Nothing may come between the fragments of one message, so there are no pending responses meanwhile.
            response = sender.send(
                association,
                association.contexts.values(),
                file,
                {},
                following=following,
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
