"""The worklist: one entry for each scheduled procedure step. The caller holds a transaction of the index."""

import json
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta

from appliance.archive.attributes import normal
from appliance.archive.database import index
from appliance.archive.workflow import entry_checks, entry_values, step_matching
from appliance.archive.workflow.entries import (
    CANCELED,
    COMPLETED,
    DISCONTINUED,
    SCHEDULED,
    START_DATE,
    START_TIME,
    STATUS,
    STEP_ID,
    STEPS,
    step_of,
    with_values,
)
from appliance.encoding.dataset.attributes import Attributes, new_uid, text_of
from appliance.errors import ApplianceError, NotFoundError, PrivateError

MAX_ENTRIES = 50_000
# The first release stored the first of these for an entry with no time, so a step at midnight gets the second.
START_OF_DAY, _MIDNIGHT = "000000", "0000"

# In an entry's identity, these follow its patient.
_IDENTIFYING = ("AccessionNumber", "RequestedProcedureID", "StudyInstanceUID", STEP_ID)
_CALLED_OFF = (CANCELED, DISCONTINUED)

OnScheduled = Callable[[Attributes], None]  # Told of an entry that is new, or is booked again.


@dataclass(frozen=True)
class Entry:
    id: int
    source: str
    attributes: Attributes
    progress: str = ""  # The status that a performed step has given it.
    ordered: str = ""  # The status that its order has given it.

    @property
    def step(self) -> Attributes:
        return step_of(self.attributes)

    @property
    def patient_id(self) -> str:
        """Its Patient ID, or else the one that modalities get, since that is a Type 1 key."""
        given = text_of(self.attributes, "PatientID")
        return given or entry_values.substitute_id(text_of(self.attributes, "StudyInstanceUID"))

    @property
    def modality(self) -> str:
        return _term(self.attributes, "Modality")

    @property
    def time(self) -> str:
        """The time at which the step starts, or nothing if it is for any time of its day."""
        stored = text_of(self.step, START_TIME)
        return {START_OF_DAY: "", _MIDNIGHT: START_OF_DAY}.get(stored, stored)

    @property
    def is_closed(self) -> bool:
        """Whether it is done or called off. A step that a modality has broken off can be tried again."""
        return self.progress == COMPLETED or self.ordered in (COMPLETED, *_CALLED_OFF)

    @property
    def status(self) -> str:
        if self.is_closed and self.progress != COMPLETED:
            return self.ordered
        return self.progress or self.ordered or SCHEDULED


def put(
    db: sqlite3.Connection, entries: Iterable[Attributes], source: str = "", on_scheduled: OnScheduled | None = None
) -> tuple[list[int], int]:
    """Add entries, or replace those for the same step. Returns their ids, and how many are new.

    Their faults are mended. To refuse those instead, pass each through `entry_checks.checked` first.
    """
    numbers, new = [], 0
    for identity, entry in _identified(entries):
        try:
            entry = entry_checks.mended(entry, [])
        except ValueError as error:
            raise ApplianceError(str(error)) from None
        number, is_new = _put(db, source, identity, entry, on_scheduled)
        numbers.append(number)
        new += is_new
    if not source and db.execute("SELECT count(*) FROM worklist WHERE source = ''").fetchone()[0] > MAX_ENTRIES:
        raise ApplianceError(f"the worklist would have more than {MAX_ENTRIES} entries; lower worklist_keep_days")
    return numbers, new


def replace_source(
    db: sqlite3.Connection, source: str, entries: Sequence[Attributes], on_scheduled: OnScheduled
) -> list[str]:
    """Make these a source's only entries. Returns a note, with no patient's data, on each fault that they have."""
    kept, notes = [], list[str]()
    for identity, entry in _identified(entries):
        try:
            entry = entry_checks.mended(entry, notes)
        except ValueError as error:
            notes.append(f"an entry was left out ({error})")
        else:
            kept.append(_put(db, source, identity, entry, on_scheduled)[0])
    sql = "DELETE FROM worklist WHERE source = ? AND id NOT IN (SELECT value FROM json_each(?))"
    db.execute(sql, (source, json.dumps(kept)))
    return notes


def get(db: sqlite3.Connection, number: int) -> Entry:
    """The entry as it is stored, without what a performed step has said of it among its attributes."""
    if not (entry := next(_select(db, "id = ?", number), None)):
        raise NotFoundError(f"there is no entry {number}; `worklist list` shows them")
    return entry


def replaced_by(db: sqlite3.Connection, entry: Attributes) -> Entry | None:
    """Return our own entry for the same step, which `put` would replace with this one, or None."""
    return _find(db, "", f"{_identity(entry)}#1")


def edit(
    db: sqlite3.Connection, number: int, values: Mapping[str, str], on_scheduled: OnScheduled, notes: list[str]
) -> Entry:
    """Change these attributes of an entry, which are as for `with_values`, and add to `notes` what was mended."""
    before = get(db, number)
    if before.ordered in _CALLED_OFF and values.get(START_DATE, "") not in ("", _day(before.step)):
        values = {STATUS: "", **values}  # Another day books it again.
    try:
        named = {key.partition(".")[0] for key in values}
        entry = entry_checks.checked(with_values(before.attributes, {START_TIME: before.time, **values}), notes, named)
    except ValueError as error:
        raise PrivateError(str(error)) from None
    (stored,) = db.execute("SELECT identity FROM worklist WHERE id = ?", (number,)).fetchone()
    earlier = stored.rpartition("#")[0]
    # Its identity follows, or adding the old values again would overwrite it. What we made up is no part of that.
    made_up = {key for key, given in zip(_IDENTIFYING, json.loads(earlier)[1:], strict=False) if not given}
    made_up -= {key for key, value in values.items() if value != text_of(before.attributes | before.step, key)}
    identity = _identity(with_values(entry, dict.fromkeys(made_up, "")))
    if identity != earlier:
        if (other := _find(db, before.source, f"{identity}#1")) and other.id != number:
            raise ApplianceError(f"entry {other.id} is for that patient, order and step already; change or remove that")
        db.execute("UPDATE worklist SET identity = ? WHERE id = ?", (f"{identity}#1", number))
    _save(db, before, entry, on_scheduled, forget_progress=bool(values.get(STATUS)))
    return get(db, number)


def current(db: sqlite3.Connection, today: date, keep_days: int) -> Iterator[Entry]:
    """Yield the entries that have not expired, each with its present status in its step."""
    for entry in _select(db, "last_day >= ? ORDER BY id", _first_day(today, keep_days)):
        entry.step[STATUS] = entry.status
        yield entry


def note_progress(
    db: sqlite3.Connection, scheduled: Attributes, patient_id: str, progress: str, performed: Attributes | None = None
) -> None:
    """Record a performed step's status on the worklist entry that it refers to. A completed entry stays so.

    `scheduled` is an item of the Scheduled Step Attributes Sequence of the step `performed`.
    """
    keys = {"StudyInstanceUID": text_of(scheduled, "StudyInstanceUID"), "PatientID": patient_id}
    keys["AccessionNumber"] = text_of(scheduled, "AccessionNumber")
    where = " OR ".join(f"json_extract(attributes, '$.{key}') = ?" for key in keys)
    by_source: dict[str, dict[int, Attributes]] = {}  # Each source may have a copy of the step.
    for entry in _select(db, where, *keys.values()):
        with suppress(ValueError):
            offered = with_values(entry.attributes, {STATUS: entry.status, "PatientID": entry.patient_id})
            by_source.setdefault(entry.source, {})[entry.id] = entry_checks.mended(offered, [])
    for candidates in by_source.values():
        number = step_matching.entry_for(scheduled, (performed or {}) | {"PatientID": patient_id}, candidates)
        db.execute("UPDATE worklist SET progress = ? WHERE id = ? AND progress != ?", (progress, number, COMPLETED))


def remove(db: sqlite3.Connection, number: int) -> None:
    if not db.execute("DELETE FROM worklist WHERE id = ?", (number,)).rowcount:
        raise NotFoundError(f"there is no entry {number}; `worklist list` shows them")


def expire(db: sqlite3.Connection, today: date, keep_days: int) -> None:
    db.execute("DELETE FROM worklist WHERE last_day < ?", (_first_day(today, keep_days),))


def _select(db: sqlite3.Connection, where: str, *values: object) -> Iterator[Entry]:
    rows = db.execute(f"SELECT id, source, attributes, progress FROM worklist WHERE {where}", values)
    for number, source, text, progress in rows:
        yield Entry(number, source, attributes := index.load(text), progress, _term(attributes, STATUS))


def _find(db: sqlite3.Connection, source: str, identity: str) -> Entry | None:
    """Return the entry with this identity. The first release may have stored it under another word for its modality."""
    text, _, count = identity.rpartition("#")
    parts, identities = json.loads(text), [identity]
    if others := parts[len(_IDENTIFYING) + 1 :]:
        for word in entry_values.SYNONYMS["Modality"].get(others[0], "").split():
            identities.append(f"{json.dumps([*parts[: -len(others)], word, *others[1:]])}#{count}")
    found = (entry for one in identities for entry in _select(db, "source = ? AND identity = ?", source, one))
    return next(found, None)


def _put(
    db: sqlite3.Connection, source: str, identity: str, entry: Attributes, on_scheduled: OnScheduled | None
) -> tuple[int, bool]:
    if not (before := _find(db, source, identity)):
        sql = "INSERT INTO worklist (source, identity, last_day, attributes) VALUES (?, ?, '', '')"
        before = Entry(db.execute(sql, (source, identity)).lastrowid or 0, source, {})
    _save(db, before, entry, on_scheduled)
    return before.id, not before.attributes


def _save(
    db: sqlite3.Connection,
    before: Entry,
    attributes: Attributes,
    on_scheduled: OnScheduled | None,
    *,
    forget_progress: bool = False,
) -> None:
    after = Entry(before.id, before.source, _completed(attributes, before), ordered=_term(attributes, STATUS))
    if not forget_progress and not _is_booked_again(before, after):
        after = replace(after, progress=before.progress)
    db.execute(
        "UPDATE worklist SET last_day = ?, attributes = ?, progress = ? WHERE id = ?",
        (max(_day(after.step), _today()), index.dump(after.attributes), after.progress, after.id),
    )
    old, new = ((_day(one.step), one.attributes.get("PatientID"), one.is_closed) for one in (before, after))
    if on_scheduled and new != old and not after.is_closed:
        on_scheduled(after.attributes)


def _is_booked_again(before: Entry, after: Entry) -> bool:
    """Whether what a performed step has said of an entry was about an earlier appointment."""
    has_moved = _day(after.step) != _day(before.step)
    if before.progress == COMPLETED:  # A change to a day that has come only corrects the record.
        return has_moved and _day(after.step) > _today()
    old_time, new_time = (normal.moment(one.time, "TM") for one in (before, after))
    is_reinstated = before.ordered in _CALLED_OFF and not after.is_closed
    return has_moved or is_reinstated or (before.progress == DISCONTINUED and new_time != old_time)


def _term(entry: Attributes, keyword: str) -> str:
    text = text_of(step_of(entry), keyword)
    return text and (entry_values.term_of(keyword, text) or text)


def _day(step: Attributes) -> str:
    return normal.moment(text_of(step, START_DATE), "DA") or ""


def _today() -> str:
    return f"{date.today():%Y%m%d}"


def _first_day(today: date, keep_days: int) -> str:
    return f"{today - timedelta(keep_days):%Y%m%d}"


def _identified(entries: Iterable[Attributes]) -> Iterator[tuple[str, Attributes]]:
    """Pair each entry with its identity, which ends in a count for appointments that nothing else tells apart."""
    seen = Counter[str]()
    for entry in entries:
        seen[identity := _identity(entry)] += 1
        yield f"{identity}#{seen[identity]}", entry


def _identity(entry: Attributes) -> str:
    step = step_of(entry)
    order, which = [text_of(entry, key) for key in _IDENTIFYING[:-1]], [text_of(step, STEP_ID)]
    if not any(which):
        which += [text_of(step, "Modality"), text_of(step, "ScheduledProcedureStepDescription")]
        which += [text_of(entry, "RequestedProcedureDescription")]
        if not any(order):  # With no number at all, another day is another appointment.
            which += [text_of(step, START_DATE), text_of(step, START_TIME)]
    return json.dumps([text_of(entry, "PatientID") or text_of(entry, "PatientName"), *order, *which])


def _completed(entry: Attributes, before: Entry) -> Attributes:
    """Fill in the Type 1 keys that are the same for every modality. `offers` fills in the rest for each query.

    What we made up for it once, it keeps. With no date it is for today, unless it has been done or is for later.
    """
    step, day = step_of(entry), _day(before.step)
    if step.get(START_TIME) == START_OF_DAY:
        step = step | {START_TIME: _MIDNIGHT}
    made_up: Attributes = {STEP_ID: f"WL{before.id}"}
    made_up[START_DATE] = day if day and before.progress == COMPLETED else max(day, _today())
    order: Attributes = {"StudyInstanceUID": text_of(before.attributes, "StudyInstanceUID") or new_uid()}
    order["RequestedProcedureID"] = text_of(entry, "AccessionNumber") or f"WL{before.id}"
    return order | entry | {STEPS: [made_up | step]}
