"""The worklist: one entry for each scheduled procedure step. The caller holds a transaction of the index."""

import json
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from appliance.archive.attributes import normal
from appliance.archive.database import index
from appliance.encoding.dataset.attributes import Attributes, items_of, new_uid, text_of, without_bulk
from appliance.errors import ApplianceError, NotFoundError

MAX_ENTRIES = 50_000
STEPS, STATUS = "ScheduledProcedureStepSequence", "ScheduledProcedureStepStatus"
COMPLETED = "COMPLETED"

# PS3.4 table K.6-1, and what ImageBroker and EA add. Any other attribute that an entry has is answered too.
STEP_KEYS = """
    ScheduledStationAETitle ScheduledProcedureStepStartDate ScheduledProcedureStepStartTime Modality
    ScheduledPerformingPhysicianName ScheduledProcedureStepDescription ScheduledStationName ScheduledProcedureStepID
    ScheduledProcedureStepLocation PreMedication RequestedContrastAgent ScheduledProcedureStepStatus
    CommentsOnTheScheduledProcedureStep ScheduledProcedureStepEndDate ScheduledProcedureStepEndTime
""".split()  # noqa: SIM905
ORDER_KEYS = """
    RequestedProcedureID RequestedProcedureDescription StudyInstanceUID RequestedProcedurePriority
    PatientTransportArrangements AccessionNumber RequestingPhysician ReferringPhysicianName AdmissionID
    CurrentPatientLocation PatientName PatientID IssuerOfPatientID PatientBirthDate PatientSex PatientWeight PatientSize
    ConfidentialityConstraintOnPatientDataDescription PatientState PregnancyStatus MedicalAlerts Allergies SpecialNeeds
    StudyID StudyDescription StudyDate StudyTime ReasonForTheRequestedProcedure InstitutionName PatientComments
""".split()  # noqa: SIM905
ORDER_SEQUENCES = ("RequestedProcedureCodeSequence", "ReferencedStudySequence", "ReferencedPatientSequence")
# In an entry's identity, these follow its patient.
_IDENTIFYING = ("AccessionNumber", "RequestedProcedureID", "StudyInstanceUID", "ScheduledProcedureStepID")

OnScheduled = Callable[[Attributes], None]  # Told of an entry that is new, or has moved to another day.


@dataclass(frozen=True)
class Entry:
    id: int
    source: str
    attributes: Attributes

    @property
    def step(self) -> Attributes:
        return step_of(self.attributes)


def step_of(attributes: Attributes) -> Attributes:
    return next(iter(items_of(attributes, STEPS)), {})


def split(data_set: Attributes) -> list[Attributes]:
    """Split a worklist data set into one entry for each of its scheduled steps."""
    order = {key: value for key, value in without_bulk(data_set).items() if value and key != "SpecificCharacterSet"}
    return [order | {STEPS: [step]} for step in items_of(order, STEPS) or [{}]]


def put(
    db: sqlite3.Connection, entries: Iterable[Attributes], source: str = "", on_scheduled: OnScheduled | None = None
) -> tuple[list[int], int]:
    """Add entries, or replace those for the same step. Returns their ids, and how many are new."""
    seen, numbers, new = Counter[str](), [], 0
    for entry in entries:
        seen[identity := _identity(entry)] += 1
        identity += f"#{seen[identity]}"  # Two appointments that nothing else tells apart.
        row = db.execute("SELECT id, attributes FROM worklist WHERE source = ? AND identity = ?", (source, identity))
        number, earlier = row.fetchone() or (None, "{}")
        if number is None:
            sql = "INSERT INTO worklist (source, identity, last_day, attributes) VALUES (?, ?, '', '')"
            number, new = db.execute(sql, (source, identity)).lastrowid, new + 1
        entry = _completed(entry, number or 0, index.load(earlier))
        _save(db, number or 0, entry)
        numbers.append(number or 0)
        if on_scheduled and _appointment(entry) != _appointment(index.load(earlier)):
            on_scheduled(entry)
    if not source and db.execute("SELECT count(*) FROM worklist WHERE source = ''").fetchone()[0] > MAX_ENTRIES:
        raise ApplianceError(f"the worklist would have more than {MAX_ENTRIES} entries; lower worklist_keep_days")
    return numbers, new


def get(db: sqlite3.Connection, number: int) -> Entry:
    """The entry as it is stored, without what a performed step has said of it."""
    if not (row := db.execute("SELECT source, attributes FROM worklist WHERE id = ?", (number,)).fetchone()):
        raise NotFoundError(f"there is no entry {number}; `worklist list` shows them")
    return Entry(number, row[0], index.load(row[1]))


def replaced_by(db: sqlite3.Connection, entry: Attributes) -> Entry | None:
    """Return our own entry for the same step, which `put` would replace with this one, or None."""
    sql = "SELECT id FROM worklist WHERE source = '' AND identity = ?"
    row = db.execute(sql, (f"{_identity(entry)}#1",)).fetchone()
    return get(db, row[0]) if row else None


def edit(db: sqlite3.Connection, number: int, values: Mapping[str, str], on_scheduled: OnScheduled) -> Entry:
    """Change these attributes of an entry and no others. An empty value clears one."""
    before = get(db, number)
    order, step = dict(before.attributes), dict(before.step)
    for keyword, value in values.items():
        (step if keyword in STEP_KEYS else order)[keyword] = value
    entry = {key: value for key, value in order.items() if value} | {STEPS: [step]}
    if not text_of(entry, "PatientID") and not text_of(entry, "PatientName"):
        raise ApplianceError("an entry needs a PatientID or a PatientName")
    (stored,) = db.execute("SELECT identity FROM worklist WHERE id = ?", (number,)).fetchone()
    earlier = stored.rpartition("#")[0]
    # Its identity follows, or adding the old values again would overwrite it. What we made up is no part of that.
    made_up = {key for key, given in zip(_IDENTIFYING, json.loads(earlier)[1:], strict=False) if not given}
    made_up -= {key for key, value in values.items() if value != text_of(before.attributes | before.step, key)}
    identity = _identity(_without(entry, made_up))
    if identity != earlier:
        sql = "SELECT id FROM worklist WHERE source = ? AND identity = ?"
        if other := db.execute(sql, (before.source, f"{identity}#1")).fetchone():
            raise ApplianceError(f"entry {other[0]} is for that patient, order and step already; change or remove that")
        db.execute("UPDATE worklist SET identity = ? WHERE id = ?", (f"{identity}#1", number))
    _save(db, number, entry := _completed(entry, number, before.attributes))
    if _appointment(entry) != _appointment(before.attributes) or entry.get("PatientID") != before.attributes.get(
        "PatientID"
    ):
        on_scheduled(entry)
    return get(db, number)


def replace_source(
    db: sqlite3.Connection, source: str, entries: Sequence[Attributes], on_scheduled: OnScheduled
) -> None:
    kept = json.dumps(put(db, entries, source, on_scheduled)[0])
    db.execute("DELETE FROM worklist WHERE source = ? AND id NOT IN (SELECT value FROM json_each(?))", (source, kept))


def current(db: sqlite3.Connection, today: date, keep_days: int) -> Iterator[Entry]:
    sql = "SELECT id, source, progress, attributes FROM worklist WHERE last_day >= ? ORDER BY id"
    for number, source, progress, text in db.execute(sql, (_first_day(today, keep_days),)):
        entry = Entry(number, source, index.load(text))
        entry.step[STATUS] = progress or text_of(entry.step, STATUS) or "SCHEDULED"
        yield entry


def note_progress(db: sqlite3.Connection, scheduled: Attributes, patient_id: str, progress: str) -> None:
    """Record a performed step's status on the worklist entries that it refers to.

    `scheduled` is an item of a performed step's Scheduled Step Attributes Sequence.
    """
    study, accession, step = (
        text_of(scheduled, key) for key in ("StudyInstanceUID", "AccessionNumber", "ScheduledProcedureStepID")
    )
    # Some modalities make up a study UID of their own, but keep the accession number.
    db.execute(
        "UPDATE worklist SET progress = :progress WHERE (json_extract(attributes, '$.StudyInstanceUID') = :study "
        "OR (:accession != '' AND json_extract(attributes, '$.AccessionNumber') = :accession "
        "AND json_extract(attributes, '$.PatientID') = :patient)) "
        f"AND :step IN ('', json_extract(attributes, '$.{STEPS}[0].ScheduledProcedureStepID'))",
        {"progress": progress, "study": study, "accession": accession, "patient": patient_id, "step": step},
    )


def remove(db: sqlite3.Connection, number: int) -> None:
    if not db.execute("DELETE FROM worklist WHERE id = ?", (number,)).rowcount:
        raise NotFoundError(f"there is no entry {number}; `worklist list` shows them")


def expire(db: sqlite3.Connection, today: date, keep_days: int) -> None:
    db.execute("DELETE FROM worklist WHERE last_day < ?", (_first_day(today, keep_days),))


def _save(db: sqlite3.Connection, number: int, entry: Attributes) -> None:
    last_day = max(normal.moment(_appointment(entry), "DA") or "", f"{date.today():%Y%m%d}")
    db.execute("UPDATE worklist SET last_day = ?, attributes = ? WHERE id = ?", (last_day, index.dump(entry), number))


def _without(entry: Attributes, keywords: set[str]) -> Attributes:
    order, step = (
        {key: value for key, value in part.items() if key not in keywords} for part in (entry, step_of(entry))
    )
    return order | {STEPS: [step]}


def _appointment(entry: Attributes) -> str:
    return text_of(step_of(entry), "ScheduledProcedureStepStartDate")


def _first_day(today: date, keep_days: int) -> str:
    return f"{today - timedelta(keep_days):%Y%m%d}"


def _identity(entry: Attributes) -> str:
    step = step_of(entry)
    order, which = [text_of(entry, key) for key in _IDENTIFYING[:-1]], [text_of(step, _IDENTIFYING[-1])]
    if not any(which):
        which += [text_of(step, "Modality"), text_of(step, "ScheduledProcedureStepDescription")]
        which += [text_of(entry, "RequestedProcedureDescription")]
        if not any(order):  # With no number at all, another day is another appointment.
            which += [text_of(step, f"ScheduledProcedureStepStart{part}") for part in ("Date", "Time")]
    return json.dumps([text_of(entry, "PatientID") or text_of(entry, "PatientName"), *order, *which])


def _completed(entry: Attributes, number: int, earlier: Attributes) -> Attributes:
    """Fill in the Type 1 keys that an entry lacks, since modalities refuse it without them.

    What we made up for it once, it keeps.
    """
    step = {key: value for key, value in step_of(entry).items() if value}
    made_up: Attributes = {"ScheduledProcedureStepID": f"WL{number}", "ScheduledProcedureStepStartTime": "000000"}
    made_up["ScheduledProcedureStepStartDate"] = (
        text_of(step_of(earlier), "ScheduledProcedureStepStartDate") or f"{date.today():%Y%m%d}"
    )
    order: Attributes = {"StudyInstanceUID": text_of(earlier, "StudyInstanceUID") or new_uid()}
    order["RequestedProcedureID"] = text_of(entry, "AccessionNumber") or f"WL{number}"
    return order | entry | {STEPS: [made_up | step]}
