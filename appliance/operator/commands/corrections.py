"""Commands that edit, merge, move and delete stored data, and undo those corrections."""

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError, PrivateError
from appliance.operator.commands.studies import WHOSE
from appliance.operator.context import CommandContext
from appliance.operator.effects import correction_report as report
from appliance.operator.table import CONFIRM, Access, argument, checked, command, limit_option
from appliance.settings import parsing

with deferred_imports():
    from appliance.archive.attributes import keys
    from appliance.archive.correction_records import correction_table, journal, personal
    from appliance.archive.corrections import editor, patients
    from appliance.archive.corrections import values as corrections_values
    from appliance.archive.database import identities
    from appliance.archive.database.tables import bin_table, instance_table, study_table
    from appliance.archive.partitions import journal_repair

if TYPE_CHECKING:
    from appliance.archive.corrections.editor import CorrectionEditor
    from appliance.archive.files import StoredFile

_UID = "1.2.840.113619.2.55.3.1"
_STUDY = argument("uid", "its UID in `study list`", metavar="UID", type=str.strip)
_VALUES = argument("values", "the new values; an empty one clears", metavar="KEYWORD=VALUE", nargs="+")
_NUMBER = argument("number", "its id in `correction list`", metavar="ID", type=checked(parsing.whole_number(1, 10**15)))
_AS_PATIENT: dict[str, Any] = {"metavar": "PATIENT", "type": str.strip}
_PATIENT = argument("patient", "an ID, or a handle from `patient show`", **_AS_PATIENT)
_TARGET = argument("target", "the patient who is right, named in the same way", **_AS_PATIENT)


@command(
    "study edit",
    _STUDY,
    _VALUES,
    WHOSE,
    argument(
        "--other-patient",
        "the values are those of a patient who is not stored, so clear the rest as `study move` does",
        action="store_true",
    ),
    examples=[f"{_UID} AccessionNumber=A4711 'StudyDescription=CT head'"],
    private=("values", "patient"),
)
def study_edit(
    context: CommandContext, uid: str, values: list[str], patient: str | None, other_patient: bool = False
) -> object:
    """Change a study's attributes, or those of its patient in this study alone."""
    wanted = _parsed(values)
    if other_patient:
        if not (wanted.get("PatientID") and wanted.get("PatientName")):
            raise ApplianceError("--other-patient needs that patient's PatientID and PatientName")
        wanted = dict.fromkeys(sorted(personal.FOLLOWING), "") | wanted
    with _corrector(context, journal.MOVE if other_patient else "study edit") as corrector:
        return report.made(
            corrector.partition, corrector.edit(lambda db: {patients.study_row(db, uid, patient): wanted})
        )


@command("patient edit", _PATIENT, _VALUES, examples=["4711 PatientName=Doe^Jane"], private=("patient", "values"))
def patient_edit(context: CommandContext, patient: str, values: list[str]) -> object:
    """Change a patient's attributes in all their studies."""
    wanted = _parsed(values)
    for key in (key for key in wanted if not corrections_values.is_of_patient(key)):
        raise ApplianceError(f"{key} belongs to one study; use `study edit`")
    with _corrector(context, "patient edit") as corrector:
        made = corrector.edit(
            lambda db: dict.fromkeys(identities.named(db, patient).studies, wanted), whole_patient=True
        )
        return report.made(corrector.partition, made)


@command("patient merge", _PATIENT, _TARGET, examples=["EMERGENCY-17 4711"], private=("patient", "target"))
def patient_merge(context: CommandContext, patient: str, target: str) -> object:
    """Give all of the first patient's studies to the second, who is the same person."""

    def changes(db: sqlite3.Connection) -> dict[int, dict[str, str]]:
        one, into = identities.named(db, patient), identities.named(db, target)
        if one.row == into.row:
            raise ApplianceError("those are the same patient already")
        return dict.fromkeys(one.studies, patients.for_merge(into))

    with _corrector(context, "patient merge") as corrector:
        return report.made(corrector.partition, corrector.edit(changes, whole_patient=True, checks_dates=False))


@command("study move", _STUDY, _TARGET, WHOSE, examples=[f"{_UID} 4711"], private=("target", "patient"))
def study_move(context: CommandContext, uid: str, target: str, patient: str | None) -> object:
    """Give a study to another patient who is stored. For one who is not, use `study edit --other-patient`."""

    def changes(db: sqlite3.Connection) -> dict[int, dict[str, str]]:
        row, to = patients.study_row(db, uid, patient), identities.named(db, target)
        return {} if row in to.studies else {row: patients.for_move(to)}

    with _corrector(context, journal.MOVE) as corrector:
        made = corrector.edit(changes, checks_dates=False)
        return report.made(corrector.partition, made) if made else {"id": None, "note": "It is that patient's already."}


@command("study delete", _STUDY, WHOSE, examples=[_UID], private=("patient",))
def study_delete(context: CommandContext, uid: str, patient: str | None) -> object:
    """Put a study in the bin."""

    def choose(db: sqlite3.Connection) -> tuple[int, list["StoredFile"]]:
        return (row := patients.study_row(db, uid, patient)), instance_table.in_study_row(db, row)

    with _corrector(context, "study delete") as corrector:
        return report.made(corrector.partition, corrector.delete(choose, keys.Level.STUDY))


@command(
    "series delete",
    argument("uid", "its UID in `study show`", metavar="UID", type=str.strip),
    argument("--study", "in which study, if it came in several", metavar="UID", type=str.strip),
    WHOSE,
    examples=[f"{_UID}.2"],
    private=("patient",),
)
def series_delete(context: CommandContext, uid: str, study: str | None, patient: str | None) -> object:
    """Put a series in the bin."""
    return _delete_part(context, "series", uid, study, patient)


@command("instance delete", argument("uid", "its UID", metavar="UID", type=str.strip), examples=[f"{_UID}.2.7"])
def instance_delete(context: CommandContext, uid: str) -> object:
    """Put an instance in the bin."""
    return _delete_part(context, "instance", uid, None, None)


def _delete_part(context: CommandContext, kind: str, uid: str, study: str | None, patient: str | None) -> object:
    level = keys.Level.SERIES if kind == "series" else keys.Level.IMAGE

    def choose(db: sqlite3.Connection) -> tuple[int, list["StoredFile"]]:
        studies = {row: its for row, its in study_table.containing(db, level, uid).items() if study in (None, its)}
        if not studies:
            raise NotFoundError(f"there is no {kind} {uid}{' in that study' * bool(study)}")
        if len(uids := set(studies.values())) > 1:
            raise ApplianceError(f"that series came in several studies; choose with --study, from {', '.join(uids)}")
        row = (
            next(iter(studies))
            if len(studies) == 1 and patient is None
            else patients.study_row(db, uids.pop(), patient)
        )
        return row, instance_table.in_part(db, row, level, uid)

    with _corrector(context, f"{kind} delete") as corrector:
        return report.made(corrector.partition, corrector.delete(choose, level, [uid]))


def _brief(rows: list[dict[str, Any]]) -> object:
    return [{key: row[key] for key in ("id", "when", "who", "what", "state")} for row in rows]


@command(
    "correction list",
    argument("--study", "only those of this study", metavar="UID", type=str.strip),
    limit_option(20),
    access=Access.READ,
    examples=[f"--study {_UID}"],
    brief=_brief,
)
def correction_list(context: CommandContext, study: str | None, limit: int) -> object:
    """List the edits and deletions, newest first."""
    with context.volume() as volume, volume.partition().reading() as db:
        found = (one for one in correction_table.newest_first(db) if not study or study in one.correction.studies)
        return [report.summary(db, one) for one in itertools.islice(found, limit)]


@command("correction show", _NUMBER, access=Access.READ, examples=["12"])
def correction_show(context: CommandContext, number: int) -> object:
    """Show a correction, with the values before and after it."""
    with context.volume() as volume, volume.partition().reading() as db:
        return report.in_full(volume.partition(), db, correction_table.get(db, number))


@command("correction undo", _NUMBER, examples=["12"])
def correction_undo(context: CommandContext, number: int) -> object:
    """Take back an edit, a merge or a move, or bring back what is in the bin."""
    with _corrector(context, "correction undo") as corrector:
        with corrector.partition.reading() as db:
            were_binned = bin_table.files_of(db, number)
        return report.undone(corrector.partition, corrector.undo(number), were_binned)


@command("correction dismiss", _NUMBER, CONFIRM, examples=["12"])
def correction_dismiss(context: CommandContext, number: int, confirm: str) -> str:
    """End the alarm for a correction whose record is lost, once you have made it again or found it needless."""
    with context.volume() as volume:
        if not (
            lost := next((one for one in journal_repair.lost_records(volume.partition()) if one.number == number), None)
        ):
            raise ApplianceError(f"correction {number} is not lost; `health` names those that are")
        about = journal.about(lost.summary)
        confirmation.require(confirm, f"dismiss {number}", f"{about} goes out without that correction for good")
        journal_repair.give_up(volume.partition(), lost, context.actor.name)
    return f"Correction {number} is dismissed. Check the patient of {about}."


@command("bin list", access=Access.READ)
def bin_list(context: CommandContext) -> object:
    """List the deletions that `correction undo` can take back."""
    with context.volume() as volume, volume.partition().reading() as db:
        return report.bin_rows(volume.partition(), db, correction_table.in_bin(db))


@command("bin empty", CONFIRM, examples=[""])
def bin_empty(context: CommandContext, confirm: str) -> str:
    """Erase what is in the bin now, from every tier."""
    with _corrector(context, "bin empty") as corrector:
        with corrector.partition.reading() as db:
            deletions = correction_table.in_bin(db)
            shown = report.bin_rows(corrector.partition, db, deletions)
        if deletions:
            phrase, consequence = f"erase {len(deletions)} deletions", "what is in the bin cannot be brought back then"
            objects = [one.correction.id for one in deletions]
            confirmation.require(confirm, phrase, consequence, objects=objects, shown=shown)
        if not (count := len(corrector.erase(deletions))):
            return "The bin is empty, so nothing was erased."
        later = " `serve` removes their copies from the volumes." if corrector.storage.volumes() else ""
        return f"{count} deletions are for good.{later}"


@contextmanager
def _corrector(context: CommandContext, what: str) -> Iterator["CorrectionEditor"]:
    with context.storage() as storage:
        yield editor.CorrectionEditor(storage, context.actor, what, tick=context.dialog.waiting)


def _parsed(words: list[str]) -> dict[str, str]:
    wanted: dict[str, str] = {}
    for name, is_pair, text in (word.partition("=") for word in words):
        if not is_pair:
            raise PrivateError(f"expected KEYWORD=VALUE, not '{name}'; a value with spaces needs quotes")
        if (key := corrections_values.keyword(name)) in wanted:
            raise ApplianceError(f"{key} is given twice")
        wanted[key] = corrections_values.checked(key, text)
    return wanted
