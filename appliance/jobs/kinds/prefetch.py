"""The job that stages a patient's earlier studies for a new order or study, and routes them if a rule says so."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from appliance.archive.attributes import normal
from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import BadKeyError, Rules, compile_keys, has_wildcard
from appliance.archive.correction_records import correction_table, scope
from appliance.archive.database import identities
from appliance.archive.database.tables import copy_table, instance_table, study_table
from appliance.archive.search import priors
from appliance.archive.search.computed import COMPUTED
from appliance.archive.search.priors import Choice
from appliance.archive.workflow.entries import step_of
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.jobs import queue, recall
from appliance.jobs.attempt import Attempt
from appliance.jobs.items import Item
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.scu.find import find
from appliance.scu.move import move
from appliance.scu.priority import Priority
from appliance.settings.configuration import Configuration
from appliance.settings.rules.prefetch import ARRIVAL, WORKLIST, PrefetchRule
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.outbound import CallError

log = logging.getLogger(__name__)

LANE = "(priors)"  # In the place of a station.
LEAD = timedelta(days=1)  # Before the day of an order.
SENT_LATELY_S = 3 * 86_400  # A prior that went for the order does not go again for the study.

_KEPT = (*scope.IDENTITY_KEYS, *priors.KEYS, "Modality")


@dataclass(frozen=True)
class _Prior:
    attributes: Attributes
    holder: Station | None = None  # If it is not here.


def on_order(db: sqlite3.Connection, configuration: Configuration, entry: Attributes) -> None:
    step, wait_s = step_of(entry), 0.0
    with suppress(ValueError, OverflowError):
        day = datetime.strptime(normal.moment(text_of(step, "ScheduledProcedureStepStartDate"), "DA") or "", "%Y%m%d")
        if day.date() < date.today():
            return
        wait_s = max((day - LEAD - datetime.now()).total_seconds(), 0)
    _add(db, configuration, WORKLIST, entry | step, wait_s)


def on_arrival(db: sqlite3.Connection, configuration: Configuration, scanned: Attributes) -> None:
    """Queue a prefetch of the patient's priors if this is a study's first instance and a rule applies."""
    if study_table.count_instances(db, text_of(scanned, "StudyInstanceUID"), most=2) == 1:
        _add(db, configuration, ARRIVAL, scanned, 0)


def rules_of(configuration: Configuration) -> list[PrefetchRule]:
    """Return the prefetch rules, including the one that `prefetch_priors` implies, which has the number 0.

    That one is left out if there is no volume, since it would have nothing to do.
    """
    count = configuration.settings.prefetch_priors
    return [*configuration.prefetch, *([PrefetchRule(0, newest=count)] if count and configuration.volumes else [])]


def run(attempt: Attempt) -> Verdict:
    detail, configuration = attempt.detail(), attempt.configuration
    current, faults = detail["current"], list[str]()
    rules = [rule for rule in rules_of(configuration) if rule.id in detail["rules"]]
    with attempt.partition.reading() as db:
        found = [_Prior(study) for study in _held(db, configuration, current, detail["occasion"])]
    for station in (one for one in configuration.stations if one.forward_moves and any(rule.id for rule in rules)):
        try:
            found += _held_by(attempt, station, current, detail["occasion"])
        except CallError as error:
            faults.append(f"{station.ae_title}: {error}")
    staged = set[str]()
    for rule in rules:
        candidates = [prior.attributes for prior in found if rule.id or not prior.holder]
        for uid in _choice(rule, current).among(candidates, date.today()):
            holders = [one.holder for one in found if text_of(one.attributes, "StudyInstanceUID") == uid]
            if holders[0] and uid not in staged and (fault := _pull(attempt, holders[0], uid, current["PatientID"])):
                faults.append(f"{holders[0].ae_title}: {fault}")
            else:
                _stage(attempt, rule, uid, current)
                staged.add(uid)
    attempt.note(queue.set_progress, attempt.job, len(staged), len(staged))
    return Verdict(Next.AGAIN, faults[0]) if faults else Verdict(Next.DONE)


def _add(db: sqlite3.Connection, configuration: Configuration, occasion: str, about: Attributes, wait_s: float) -> None:
    patient_id = text_of(about, "PatientID")
    rules = [rule.id for rule in rules_of(configuration) if occasion in rule.on and _matches(rule, about)]
    if not rules or not patient_id or has_wildcard(patient_id) or "\\" in patient_id:
        return
    current: Attributes = {key: text_of(about, key) for key in _KEPT}
    if occasion == ARRIVAL and (moment := priors.moment_of(current)):
        # A study that comes after later ones is itself a prior.
        if any(priors.moment_of(one) > moment for one in _held(db, configuration, current, WORKLIST)):
            return
    elif occasion == ARRIVAL:
        rules = [number for number in rules if number]
    may_be_elsewhere = any(rules) and any(station.forward_moves for station in configuration.stations)
    if rules and (may_be_elsewhere or next(_held(db, configuration, current, occasion), None)):
        detail = {"occasion": occasion, "rules": rules, "current": current}
        queue.add(db, Kind.PREFETCH, LANE, text_of(about, "StudyInstanceUID"), wait_s=wait_s, detail=detail)


def _matches(rule: PrefetchRule, about: Attributes) -> bool:
    try:
        return compile_keys(dict(rule.when), Rules())(about)
    except (BadKeyError, ValueError) as error:  # From an edit by hand, which must not stop ingest.
        log.error("prefetch rule %d matches nothing: %s", rule.id, error)
        return False


def _held(
    db: sqlite3.Connection, configuration: Configuration, current: Attributes, occasion: str
) -> Iterator[Attributes]:
    for patient in identities.with_id(db, text_of(current, "PatientID")):
        for row in patient.studies:
            study = study_table.get(db, row).attributes
            if _is_prior(patient.attributes | study, current, occasion, configuration):
                yield study | {"ModalitiesInStudy": COMPUTED[Level.STUDY]["ModalitiesInStudy"](db, row)}


def _held_by(attempt: Attempt, station: Station, current: Attributes, occasion: str) -> list[_Prior]:
    identifier: Attributes = dict.fromkeys(_KEPT[:-1], "")
    identifier |= {"QueryRetrieveLevel": "STUDY", "PatientID": current["PatientID"]}
    answers = list(find(station, attempt.settings, identifier, attempt.checkpoint))
    with attempt.partition.reading() as db:
        return [
            _Prior(study, station)
            for study in answers
            if _is_prior(study, current, occasion, attempt.configuration)
            and not correction_table.overrules_study(db, text_of(study, "StudyInstanceUID"))
        ]


def _is_prior(study: Attributes, current: Attributes, occasion: str, configuration: Configuration) -> bool:
    moment = priors.moment_of(current)
    return (
        text_of(study, "StudyInstanceUID") not in ("", current["StudyInstanceUID"])
        and _is_same(study, current, configuration.settings)
        and (occasion != ARRIVAL or not moment or priors.moment_of(study) < moment)
    )


def _is_same(patient: Attributes, current: Attributes, settings: Settings) -> bool:
    one, other = (identities.of(attributes, settings.patient_identity) for attributes in (patient, current))
    return text_of(patient, "PatientID") == current["PatientID"] and identities.agree(one, other)


def _choice(rule: PrefetchRule, current: Attributes) -> Choice:
    return Choice(
        months=rule.months or None,
        ends=(rule.newest, rule.oldest) if rule.newest or rule.oldest else None,
        modalities=frozenset([text_of(current, "Modality")] if rule.same_modality else []),
    )


def _pull(attempt: Attempt, station: Station, uid: str, patient_id: str) -> str | None:
    """Have a station move a study to us at low priority. Return what went wrong, or None."""
    title = attempt.settings.ae_title
    identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": uid}
    try:
        moved = move(
            station,
            attempt.settings,
            identifier,
            title,
            attempt.checkpoint,
            priority=Priority.LOW,
            patient_ids=[patient_id],
        )
    except CallError as error:
        return str(error)
    return None if moved.is_whole else moved.fault(title)


def _stage(attempt: Attempt, rule: PrefetchRule, uid: str, current: Attributes) -> None:
    """Recall a prior and send it on. If its UID also stands under another patient, that part is left alone."""
    with attempt.partition.reading() as db:
        owners = [one for one in identities.of_study(db, uid) if _is_same(one.attributes, current, attempt.settings)]
        files = [file for one in owners for file in instance_table.of_patient(db, one.row, uid)]
    attempt.storage.note_use(files)
    # Only a rule that the site has made asks a person for a volume.
    is_wanted = bool(rule.id) or not attempt.storage.offline(files)
    with attempt.saving() as db:
        if is_wanted and copy_table.not_at_hand(db, (file.number for file in files)):
            recall.ask(db, Kind.RECALL, uid, Priority.LOW)
        for title in rule.stations if files else ():
            if not queue.has_recent(db, Kind.SEND, title, uid, SENT_LATELY_S):
                job = queue.add(db, Kind.SEND, title, uid, priority=Priority.LOW)
                queue.add_items(db, job, (Item(file.sop_instance_uid, file.number) for file in files))
