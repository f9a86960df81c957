"""Retrieve what other archives hold as if it were ours. They are asked only for the instances that we lack."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level
from appliance.archive.attributes.matching import BadKeyError, Rules, alternatives, compile_keys, is_universal
from appliance.archive.correction_records import correction_table
from appliance.archive.database.tables import instance_table, study_table
from appliance.archive.partitions.partition import Partition
from appliance.archive.search import priors
from appliance.archive.search.restriction import Restriction
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.scu.find import find
from appliance.scu.models import STUDY_ROOT_FIND
from appliance.scu.move import Moved, move
from appliance.services.exchange import Exchange
from appliance.services.other_archives.federation import Federation, behind_us
from appliance.services.other_archives.spanning import Span
from appliance.services.suboperations import SubOperations
from appliance.settings.stations import Station
from appliance.wire.outbound import CallError
from appliance.wire.status import Status

MAX_STUDIES = 5000  # Of one patient, at one station.

_STUDY, _SERIES, _INSTANCE = (UNIQUE_KEYS[level] for level in (Level.STUDY, Level.SERIES, Level.IMAGE))
_UIDS_AT_ONCE = 500  # In explicit VR, a list of UIDs has at most 64 KiB.


class Forwarding:
    """The part of one C-MOVE or C-GET that is passed on to other archives."""

    def __init__(
        self,
        exchange: Exchange,
        partition: Partition,
        federation: Federation,
        restriction: Restriction,
        progress: SubOperations,
        destination: Station | None,
    ) -> None:
        """Prepare to forward a retrieve. Without a destination, everything is moved to us."""
        self._exchange, self._partition, self._federation = exchange, partition, federation
        self._restriction, self._progress, self._destination = restriction, progress, destination
        self._stations = [one for one in behind_us(exchange) if one.forward_moves and one != destination]
        self._span = Span(self._stations, exchange.settings, federation, restriction)
        self._wanted: Attributes = {}
        self._level = Level.STUDY
        self._found: list[tuple[Station, Attributes]] | None = None
        self.faults = self._span.faults
        self.has_pulled = False
        self.relayed: list[Attributes] = []  # The studies that went to the destination without us.

    def begin(self, level: Level, wanted: Attributes) -> None:
        """Start querying the other archives for their matching studies. They answer while we send ours."""
        self._level, self._wanted = level, wanted
        if level is Level.PATIENT or not is_universal(text_of(wanted, _STUDY)):
            keys = {key: value for key, value in wanted.items() if key not in (_SERIES, _INSTANCE)}
            self._span.ask(
                {
                    **dict.fromkeys((*priors.KEYS, "PatientID", "PatientName"), ""),
                    **keys,
                    "QueryRetrieveLevel": "STUDY",
                },
                STUDY_ROOT_FIND,
                MAX_STUDIES,
            )
        else:  # A relational retrieve, whose study nobody has named.
            self._found = [(one, {}) for one in self._stations if not self._restriction.wanted]

    def studies(self) -> list[Attributes]:
        return [study for _, study in self._listed()]

    def carry_out(self, chosen: Sequence[str] | None, *, has_any: bool) -> None:
        done = set[str]()
        for station, study in self._listed():
            uid = text_of(study, _STUDY)
            if uid in done or (chosen is not None and uid not in chosen) or (has_any and not uid):
                continue
            sent = self._progress.sent
            try:
                outcomes = [self._move(station, uid, piece) for piece in list(self._pieces(station, uid))]
                done |= {uid} if any(outcomes) and all(outcomes) else set()
            except CallError as error:
                self._fail(station, str(error))
            finally:
                self.relayed += [study] if self._progress.sent > sent else []

    def close(self) -> None:
        self._span.close()

    def _listed(self) -> list[tuple[Station, Attributes]]:
        """Return the matching studies at the other archives, in the order of the station table.

        Each answer is matched again here: an archive that ignores a key must not make us send another patient's images.
        """
        if self._found is None:
            found = [one for one in self._span.answers(self._progress.checkpoint) if self._is_wanted(one[1])]
            self._found = sorted(found, key=lambda one: self._stations.index(one[0]))
            if self._span.is_capped:
                self.faults.setdefault("a station", "it gave only some of its studies")
        return self._found

    def _owners(self, station: Station, study: str) -> list[str]:
        """Return the Patient IDs under which a station has listed a study that is wanted."""
        listed = (one for holder, one in self._listed() if text_of(one, _STUDY) == study and holder == station)
        return list(dict.fromkeys(text_of(one, "PatientID") for one in listed))

    def _is_wanted(self, study: Attributes) -> bool:
        own = UNIQUE_KEYS[min(self._level, Level.STUDY)]
        keys = {key: value for key, value in self._wanted.items() if key == own or text_of(study, key)}
        try:
            return bool(text_of(study, _STUDY)) and compile_keys(keys, Rules())(study)
        except BadKeyError:
            return False

    def _pieces(self, station: Station, study: str) -> Iterator[Attributes]:
        """Yield the identifiers of the C-MOVEs that bring what we lack of a study."""
        below = {key: self._wanted[key] for key in (_SERIES, _INSTANCE) if self._wanted.get(key)}
        request: Attributes = {"QueryRetrieveLevel": max(self._level, Level.STUDY).name, _STUDY: study, **below}
        with self._partition.reading() as db:
            is_known = study_table.has_study(db, study) or correction_table.overrules_study(db, study)
        if not is_known:
            yield {key: value for key, value in request.items() if value}
        elif self._level is Level.IMAGE:
            yield from self._lacking(request, alternatives(text_of(request, _INSTANCE), "UI"))
        else:
            asked = alternatives(text_of(request, _SERIES), "UI")
            for series in self._children(station, {"QueryRetrieveLevel": "SERIES", _STUDY: study}, _SERIES):
                if not asked or series in asked:
                    images: Attributes = {"QueryRetrieveLevel": "IMAGE", _STUDY: study, _SERIES: series}
                    yield from self._lacking(images, self._children(station, images, _INSTANCE))

    def _children(self, station: Station, parent: Attributes, key: str) -> list[str]:
        owners, tick = self._owners(station, text_of(parent, _STUDY)), self._progress.checkpoint
        answers = find(station, self._exchange.settings, parent | {key: ""}, tick, patient_ids=owners)
        with closing(answers):
            return list(dict.fromkeys(filter(None, (text_of(answer, key) for answer in answers))))

    def _lacking(self, request: Attributes, uids: list[str]) -> Iterator[Attributes]:
        with self._partition.reading() as db:
            uids = [
                uid
                for uid in uids
                if not instance_table.current_file(db, uid) and not correction_table.overrules_instance(db, uid)
            ]
        for at in range(0, len(uids), _UIDS_AT_ONCE):
            yield request | {_INSTANCE: "\\".join(uids[at : at + _UIDS_AT_ONCE])}

    def _move(self, station: Station, study: str, piece: Attributes) -> bool:
        """Have a station move one piece of a study, and return whether all of it went.

        It goes by way of us if the station does not know the destination, if the study has edits, or if the destination
        needs TLS, which we cannot have another archive use.
        """
        exchange, progress, moved = self._exchange, self._progress, Moved(Status.UNKNOWN_DESTINATION)
        settings, tick = exchange.settings, progress.checkpoint
        ask = partial(
            move, station, settings, piece, priority=exchange.priority, patient_ids=self._owners(station, study)
        )
        with self._partition.reading() as db:
            destination = None if correction_table.is_edited(db, study) else self._destination
        try:
            if destination and not destination.tls:
                moved = ask(destination.ae_title, tick, progress.relay)
            # Orthanc has no better word for a destination that it does not know than that it cannot process.
            if moved.status == Status.UNKNOWN_DESTINATION or (moved.status >> 12 == 0xC and not moved.sent):
                self.has_pulled = True
                progress.relay(Moved(moved.status))
                moved = ask(settings.ae_title, tick)
                # What has come to us is counted when we send it.
                progress.relay(Moved(moved.status, {"Failed": moved.counts["Failed"]}, moved.failed_uids))
        finally:
            progress.end_relay()
        if not moved.is_whole:
            self._fail(station, moved.fault(settings.ae_title))
        return moved.is_whole and (bool(moved.sent) or not moved.has_counts)

    def _fail(self, station: Station, fault: str) -> None:
        self._federation.note(station, fault)
        self._progress.fall_short(f"{station.ae_title}: {fault}")
