"""C-FIND as SCU. A Study Root query is put patient by patient to a station that lacks that model."""

from collections.abc import Collection, Generator, Iterator

from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.archive.attributes.matching import is_universal
from appliance.archive.correction_records.scope import IDENTITY_KEYS
from appliance.archive.database import identities
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.scu import models
from appliance.scu.models import STUDY_ROOT_FIND, Tick, is_single_value
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError, Conversation
from appliance.wire.dimse import Operation, is_pending, request

_LEVEL, _ID, _STUDY = "QueryRetrieveLevel", "PatientID", "StudyInstanceUID"


class UnfinishedError(BrokenError):
    """The peer ended a C-FIND with a status other than Success."""

    def __init__(self, status: int, comment: str) -> None:
        super().__init__(f"it ended its answer with {status:04X}")
        self.status, self.comment = status, comment  # That may name a patient, so it is not for the log.


def find(
    station: Station,
    settings: Settings,
    identifier: Attributes,
    tick: Tick,
    model: str = STUDY_ROOT_FIND,
    *,
    patient_ids: Collection[str] = (),
) -> Generator[Attributes, None, None]:
    """Yield a station's answers to a C-FIND. Closing the generator early cancels the query. Raises CallError.

    `model` is the SOP class that the identifier is written for. `patient_ids` say whose study it names, if the caller
    knows, which saves a search at a station without Study Root.
    """
    level = Level[text_of(identifier, _LEVEL)]
    with models.call(station, settings, Operation.C_FIND, level, tick, model) as (peer, accepted):
        if model == STUDY_ROOT_FIND and accepted.needs_patient:
            yield from PatientSearch(peer, tick).answers(identifier, patient_ids)
        else:
            yield from _ask(peer, identifier)


def owners(station: Station, settings: Settings, study_uid: str, tick: Tick) -> list[str]:
    """Return the Patient IDs under which a station has a study. Raises CallError."""
    with models.call(station, settings, Operation.C_FIND, Level.STUDY, tick) as (peer, model):
        if model.needs_patient:
            return PatientSearch(peer, tick).owners(study_uid)
        return _owners_among(list(_ask(peer, _whose(study_uid))), study_uid)


def _ask(peer: Conversation, identifier: Attributes) -> Iterator[Attributes]:
    for response, answer in peer.stream(request(Operation.C_FIND, peer.sop_class), identifier):
        if is_pending(response.status):
            yield answer
        elif response.status:
            raise UnfinishedError(response.status, response.text("ErrorComment"))


class PatientSearch:
    """Answers a Study Root query in Patient Root or Patient/Study Only, by the hierarchical search of PS3.4 C.4.1.3.1.

    It asks for the patients, and then for the studies of each. A query that fails does not keep the others from being
    asked: its error is raised after the last answer.
    """

    def __init__(self, peer: Conversation, tick: Tick) -> None:
        self._peer, self._tick = peer, tick
        self._fault: BrokenError | None = None
        self._takes_patient_keys = True  # At study level, where the standard allows only the ID.

    def answers(self, identifier: Attributes, patient_ids: Collection[str] = ()) -> Iterator[Attributes]:
        if text_of(identifier, _LEVEL) == Level.STUDY.name:
            yield from self._studies(identifier, self._known_owners(identifier, patient_ids))
        elif is_universal(uid := text_of(identifier, _STUDY)):  # A relational query, which has no patient to look for.
            yield from _ask(self._peer, identifier)
        else:
            named = [*filter(is_single_value, [text_of(identifier, _ID)])] or [*filter(is_single_value, patient_ids)]
            for patient_id in named or self.owners(uid):
                yield from (one for one in _ask(self._peer, identifier | {_ID: patient_id}) if _is_of(one, patient_id))
        if self._fault:
            raise self._fault

    def owners(self, uids: str) -> list[str]:
        """Return the Patient IDs that these studies stand under. Raises if none is found and a query has failed."""
        found = self._likely_owners(uids) or _owners_among(list(self._studies(_whose(uids), [])), uids)
        fault, self._fault = self._fault, None
        if fault and not found:
            raise fault
        return found

    def _studies(self, identifier: Attributes, patient_ids: Collection[str]) -> Iterator[Attributes]:
        patient_level = indexed_keys().by_level[Level.PATIENT]
        personal = {key: value for key, value in identifier.items() if key in patient_level and key != _ID}
        own = {key: value for key, value in identifier.items() if key not in personal}
        is_narrowed = not all(map(is_universal, personal.values()))
        if personal:
            personal = {key: "" for key in IDENTITY_KEYS if key != _ID} | personal
        for pattern in patient_ids or [text_of(identifier, _ID)]:
            found, is_whole = self._patients(pattern, personal)
            for patient_id, matching in found.items():
                studies = self._studies_of(patient_id, own, personal)
                may_have_others = studies and (is_narrowed or not is_whole)
                everyone = matching + (self._everyone_with(patient_id, personal) if may_have_others else [])
                yield from self._with_patient(studies, matching, everyone, personal, is_narrowed=is_narrowed)

    def _known_owners(self, identifier: Attributes, patient_ids: Collection[str]) -> list[str]:
        """Return the patients to ask about, if the query names studies and no patient. Otherwise none."""
        if is_universal(uids := text_of(identifier, _STUDY)) or not is_universal(text_of(identifier, _ID)):
            return []
        return [*filter(is_single_value, patient_ids)] or self._likely_owners(uids)

    def _likely_owners(self, uids: str) -> list[str]:
        """Ask whose a study is without naming a patient. Most archives answer that, though none has to."""
        answers, _ = self._all(_whose(uids))
        is_whole = all(_owners_among(answers, uid) for uid in uids.split("\\"))
        return _owners_among(answers, uids) if is_whole else []

    def _patients(self, pattern: str, personal: Attributes) -> tuple[dict[str, list[Attributes]], bool]:
        """Return the records of the matching patients by ID, and whether they are all. Several may have one ID."""
        if is_single_value(pattern) and not personal:
            return {pattern: []}, True
        records, fault = self._all(personal | {_LEVEL: Level.PATIENT.name, _ID: pattern})
        found: dict[str, list[Attributes]] = {}
        for record in records:
            if is_single_value(patient_id := text_of(record, _ID)):
                found.setdefault(patient_id, []).append(record)
            else:
                self._note(BrokenError("a patient there has no Patient ID by which the studies can be asked for"))
        self._note(fault)
        return found, not fault

    def _everyone_with(self, patient_id: str, personal: Attributes) -> list[Attributes]:
        """Return the records with this ID. If the answer is cut short, an empty one stands for those left out."""
        found, is_whole = self._patients(patient_id, _universal(personal))
        return found.get(patient_id, []) + ([] if is_whole else [{}])

    def _studies_of(self, patient_id: str, own: Attributes, personal: Attributes) -> list[Attributes]:
        """Ask for a patient's studies, if possible with the patient's attributes, which tell namesakes apart."""
        asked = _universal(personal) if self._takes_patient_keys else {}
        studies, fault = self._all({**asked, **own, _ID: patient_id})
        if fault and asked and not studies:
            studies, fault = self._all(own | {_ID: patient_id})
            self._takes_patient_keys = bool(fault)
        self._note(fault)
        # Some archives ignore case, or take `_` for a wildcard.
        return [study | {_ID: patient_id} for study in studies if _is_of(study, patient_id)]

    def _with_patient(
        self,
        studies: list[Attributes],
        matching: list[Attributes],
        everyone: list[Attributes],
        personal: Attributes,
        *,
        is_narrowed: bool,
    ) -> Iterator[Attributes]:
        """Complete each study with its patient's attributes, but only if it can be just one person's.

        `everyone` has the records with the studies' Patient ID, and `matching` those that the query's keys have found.
        """
        wanted = set(map(identities.of, matching))
        for study in studies:
            people = _candidates(study, everyone)
            if is_narrowed and not (people and people.keys() <= wanted):
                if people.keys() & wanted:
                    self._note(BrokenError("several people there share a Patient ID, and it does not say whose study"))
            elif len(people) == 1:
                (patient,) = people.values()
                yield study | {key: patient[key] for key in personal if key in patient and not study.get(key)}
            else:
                yield study

    def _all(self, identifier: Attributes) -> tuple[list[Attributes], UnfinishedError | None]:
        """Return the answers to one query, and the error if they are not all."""
        answers = []
        self._tick()
        try:
            for answer in _ask(self._peer, identifier):
                answers.append(answer)
                self._tick()
        except UnfinishedError as error:
            return answers, error
        return answers, None

    def _note(self, fault: BrokenError | None) -> None:
        self._fault = self._fault or fault


def _candidates(study: Attributes, records: list[Attributes]) -> dict[tuple[str, ...], Attributes]:
    """Return the records of the people whose study this can be, by their identity."""
    own, people = identities.of(study), {identities.of(record): record for record in records}
    if own in people and any(own):
        return {own: people[own]}
    return {identity: record for identity, record in people.items() if identities.agree(identity, own)}


def _universal(keys: Attributes) -> Attributes:
    return {key: [] if isinstance(value, list) else "" for key, value in keys.items()}


def _is_of(answer: Attributes, patient_id: str) -> bool:
    return text_of(answer, _ID) in ("", patient_id)


def _whose(uids: str) -> Attributes:
    return {_LEVEL: Level.STUDY.name, _STUDY: uids, _ID: ""}


def _owners_among(answers: list[Attributes], uids: str) -> list[str]:
    """Return the Patient IDs in the answers that are about these studies. An archive may have ignored that key."""
    found = (text_of(answer, _ID) for answer in answers if text_of(answer, _STUDY) in uids.split("\\"))
    return [*filter(is_single_value, dict.fromkeys(found))]
