"""The worklist, and the procedure steps that modalities have performed."""

import itertools
from collections.abc import Iterator
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError, PrivateError
from appliance.jobs import queue
from appliance.operator import files
from appliance.operator.commands import jobs
from appliance.operator.context import CommandContext
from appliance.operator.effects import changes
from appliance.operator.present import Text
from appliance.operator.table import CONFIRM, Access, argument, checked, command, limit_option
from appliance.settings import parsing
from appliance.settings.dates import DateOrder

with deferred_imports():
    from appliance.archive.workflow import entries, schedule_cells, schedule_files, schedule_headings, steps, worklist
    from appliance.encoding.dataset import attributes
    from appliance.jobs.kinds import forward, prefetch

if TYPE_CHECKING:
    import sqlite3

    from appliance.archive.workflow.steps import Step
    from appliance.archive.workflow.worklist import Entry, OnScheduled
    from appliance.encoding.dataset.attributes import Attributes

_DATE_ORDER = argument("--date-order", "how to read 01/02/2026: dmy or mdy", metavar="ORDER", choices=["dmy", "mdy"])
_ENTRY = argument("number", "its id in `worklist list`", metavar="ID", type=checked(parsing.whole_number(1, 10**15)))
_STEP_UID = argument("uid", "its UID in `step list`", metavar="UID")
_ORDER = {"patient_name": "PatientName", "patient_id": "PatientID", "accession": "AccessionNumber"}
_ORDER |= {"born": "PatientBirthDate", "sex": "PatientSex", "procedure": "RequestedProcedureDescription"}
_STEP = {
    "date": "ScheduledProcedureStepStartDate",
    "time": "ScheduledProcedureStepStartTime",
    "modality": "Modality",
    "station": "ScheduledStationAETitle",
    "status": "ScheduledProcedureStepStatus",
}


@command(
    "worklist import",
    argument("names", "CSV, JSON or DICOM files; on a host, also folders of .wl files", metavar="FILE", nargs="+"),
    files.USB,
    argument("--encoding", "of a CSV file that is not Unicode, such as cp1251", metavar="NAME"),
    _DATE_ORDER,
    access=Access.ACT,
    examples=["monday.csv --usb"],
    brief=lambda result: Text([f"{result['added']} added, {result['updated']} updated.", *result["notes"]]),
)
def worklist_import(
    context: CommandContext, names: list[str], usb: bool, encoding: str | None, date_order: str | None
) -> object:
    """Add or update worklist entries from files. One mistake, and nothing is imported."""
    found, notes = [], []
    for name in names if usb or context.confined else _with_folders_opened(names):
        content = files.read(context, name, schedule_files.MAX_FILE_BYTES, usb=usb)
        try:
            schedule = schedule_files.read(content, encoding, DateOrder(date_order) if date_order else None)
        except ApplianceError as error:
            raise PrivateError(f"{name}: {error}") from None
        found += schedule.entries
        notes += [f"{name}: {note}" for note in schedule.notes]
    numbers, new = _put(context, found)
    return {"added": new, "updated": len(numbers) - new, "notes": notes}


@command(
    "worklist add",
    argument("values", "DICOM keywords with their values", metavar="KEYWORD=VALUE", nargs="+"),
    _DATE_ORDER,
    argument(
        "--ask", "if it would replace an entry, show what would change, and wait for --confirm", action="store_true"
    ),
    CONFIRM,
    access=Access.ACT,
    examples=["PatientName=Doe^Jane PatientID=4711 Modality=CT"],
    brief=changes.brief,
    private="values",
)
def worklist_add(
    context: CommandContext, values: list[str], date_order: str | None, ask: bool = False, confirm: str = ""
) -> object:
    """Add an entry, or replace the one for the same patient, order and step. Without a date, it is for today."""
    notes: list[str] = []
    try:
        entry = schedule_cells.entry_of(_cells(values), DateOrder(date_order) if date_order else None, notes)
    except ValueError as error:
        raise PrivateError(str(error)) from None
    with context.volume() as volume, volume.partition().changing() as db:
        before = worklist.replaced_by(db, entry)
        (number,), _ = worklist.put(db, [entry], on_scheduled=_on_scheduled(context, db))
        if not before:
            return changes.noted({"id": number}, *notes)
        found = _changes(before, worklist.get(db, number))
        rows = [one.row() for one in found]
        if ask and found:  # Asking rolls the transaction back.
            consequence = f"this replaces entry {number}, which is for the same patient, order and step"
            confirmation.require(confirm, "replace", consequence, objects=[number, *rows], shown=rows)
    note = f"it has replaced entry {number}: {changes.summary(found)}" if found else f"entry {number} was so already"
    return changes.noted({"id": number, "replaced": True, "changes": rows}, note, *notes)


@command(
    "worklist edit",
    _ENTRY,
    argument("values", "DICOM keywords with their new values; no value clears one", metavar="KEYWORD=VALUE", nargs="+"),
    _DATE_ORDER,
    access=Access.ACT,
    examples=["7 ScheduledProcedureStepStartTime=14:30 ScheduledStationAETitle=CT2"],
    brief=changes.brief,
    private="values",
)
def worklist_edit(context: CommandContext, number: int, values: list[str], date_order: str | None) -> object:
    """Change what is named of a worklist entry, and keep the rest."""
    notes: list[str] = []
    cells = _cells(values)
    if (schedule_headings.FAMILY_NAME in cells) != (schedule_headings.GIVEN_NAME in cells):
        raise ApplianceError("that would drop the rest of the name; give it whole, as in PatientName=Doe^Jane")
    try:
        new = schedule_cells.values_of(cells, DateOrder(date_order) if date_order else None, notes)
    except ValueError as error:
        raise PrivateError(str(error)) from None
    with context.volume() as volume, volume.partition().changing() as db:
        if _is_polled(context, (before := worklist.get(db, number)).source):
            raise ApplianceError(
                f"entry {number} is a copy from {before.source}, which would overwrite it; change it there"
            )
        found = _changes(before, worklist.edit(db, number, new, _on_scheduled(context, db), notes))
    note = changes.summary(found) or f"entry {number} was so already"
    return changes.noted({"id": number, "changes": [one.row() for one in found]}, note, *notes)


def _changes(before: "Entry", after: "Entry") -> list[changes.Change]:
    """Compare two versions of an entry as modalities see them, with the status that a performed step has given it."""
    seen = ({entries.STATUS: one.status, entries.START_TIME: one.time} for one in (before, after))
    return changes.of_entry(*map(entries.with_values, (before.attributes, after.attributes), seen))


def _cells(values: list[str]) -> dict[str, str]:
    cells = {}
    for name, equals, text in (value.partition("=") for value in values):
        if not equals or not (keyword := schedule_headings.keyword_of(name)):
            hint = parsing.suggestion(name, [*entries.ORDER_KEYS, *entries.STEP_KEYS])
            raise PrivateError(f"'{name}' does not begin a KEYWORD=VALUE{hint}")
        cells[keyword] = text.strip()
    return cells


def _is_polled(context: CommandContext, source: str) -> bool:
    return any(one.worklist_source and one.has_title(source) for one in context.settings.load().stations)


def _brief_list(rows: list[dict[str, Any]]) -> object:
    keys = ("date", "time", "modality", "station", "status", "patient_name", "patient_id", "accession")
    return Text("  ".join([str(one["id"]), *filter(None, map(one.get, keys))]) for one in rows) or []


@command(
    "worklist list",
    argument("--grep", "only entries with this text", metavar="TEXT", default=""),
    limit_option(100),
    access=Access.READ,
    examples=["--grep CT1"],
    brief=_brief_list,
)
def worklist_list(context: CommandContext, grep: str, limit: int) -> object:
    """List the worklist entries, by their start."""
    with context.volume() as volume, volume.partition().reading() as db:
        current = worklist.current(db, date.today(), context.settings.load().settings.worklist_keep_days)
        rows: list[dict[str, Any]] = [
            {
                "id": one.id,
                "source": one.source or None,
                "study_uid": attributes.text_of(one.attributes, "StudyInstanceUID"),
            }
            | {name: attributes.text_of(one.attributes, key) for name, key in _ORDER.items()}
            | {name: attributes.text_of(one.step, key) for name, key in _STEP.items()}
            for one in current
            if any(grep.casefold() in text.casefold() for text in attributes.texts(one.attributes))
        ]
    return sorted(rows, key=lambda row: (row["date"], row["time"]))[:limit]


@command(
    "worklist remove",
    _ENTRY,
    access=Access.ACT,
    examples=["7"],
)
def worklist_remove(context: CommandContext, number: int) -> str:
    """Remove a worklist entry. One from a source comes back while the source has it."""
    with context.volume() as volume, volume.partition().changing() as db:
        source = worklist.get(db, number).source
        worklist.remove(db, number)
    if _is_polled(context, source):
        return (
            f"Entry {number} is a copy from its source {source}, and comes back within "
            f"{context.settings.load().settings.worklist_poll_s} s if {source} still has it. Cancel the order there."
        )
    return f"Entry {number} is removed."


def _brief_steps(found: list[dict[str, Any]]) -> object:
    lines = Text()
    for one in found:
        counts = f"{one['instances']} instances, {one['missing']} missing"
        lines += [
            f"{one['changed'][:16]}  {one['station']}  {one['status']}  {one['patient_id']}  {counts}",
            f"  {one['uid']}",
        ]
    return lines or []


@command(
    "step list",
    argument("--missing", "only steps that name instances which have not arrived", action="store_true"),
    limit_option(20),
    access=Access.READ,
    examples=["--missing"],
    brief=_brief_steps,
)
def step_list(context: CommandContext, missing: bool, limit: int) -> object:
    """List the performed procedure steps, the last changed first."""
    with context.volume() as volume, volume.partition().reading() as db:
        rows = (_describe(db, step) for step in steps.newest_first(db))
        return list(itertools.islice((row for row in rows if row["missing"] or not missing), limit))


@command("step show", _STEP_UID, access=Access.READ, examples=["2.25.4711"])
def step_show(context: CommandContext, uid: str) -> object:
    """Show a performed step, and the instances of it that have not arrived."""
    with context.volume() as volume, volume.partition().reading() as db:
        step = _step(db, uid)
        return _describe(db, step) | {"missing_uids": step.missing(db)}


@command("step send", _STEP_UID, jobs.STATION, access=Access.ACT, examples=["2.25.4711 RIS"], brief=jobs.brief)
def step_send(context: CommandContext, uid: str, station: str) -> object:
    """Queue a performed step, as it now stands, to be sent to a station."""
    title = jobs.destination(context, station).ae_title
    with context.volume() as volume, volume.partition().changing() as db:
        numbers = forward.add_whole(db, title, _step(db, uid), context.settings.load().settings)
        queued = [queue.get(db, number) for number in numbers]
    return jobs.describe(context, queued)


def _step(db: "sqlite3.Connection", uid: str) -> "Step":
    if not (step := steps.get(db, uid.strip())):
        raise NotFoundError(f"there is no step {uid}; `step list` shows them")
    return step


def _describe(db: "sqlite3.Connection", step: "Step") -> dict[str, Any]:
    return {
        "uid": step.uid,
        "station": step.station,
        "status": step.status,
        "changed": datetime.fromisoformat(step.changed).astimezone().isoformat(" ", "seconds"),
        "patient_name": step.attributes.get("PatientName", ""),
        "patient_id": step.attributes.get("PatientID", ""),
        "instances": len(step.instances()),
        "missing": len(step.missing(db)),
    }


def _put(context: CommandContext, found: list["Attributes"]) -> tuple[list[int], int]:
    with context.volume() as volume, volume.partition().changing() as db:
        return worklist.put(db, found, on_scheduled=_on_scheduled(context, db))


def _on_scheduled(context: CommandContext, db: "sqlite3.Connection") -> "OnScheduled":
    return partial(prefetch.on_order, db, context.settings.load())


def _with_folders_opened(names: list[str]) -> Iterator[str]:
    for name in names:
        found = sorted(str(path) for path in Path(name).glob("*.[wW][lL]"))
        if Path(name).is_dir() and not found:
            raise ApplianceError(f"the folder {name} has no .wl file")
        yield from found or [name]
