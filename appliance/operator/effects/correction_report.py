"""Describe corrections, and what making one has done, as the data that commands return."""

import sqlite3
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from appliance.deferred import deferred_imports
from appliance.operator.table import FindingsError

with deferred_imports():
    from appliance.archive.attributes import plausibility
    from appliance.archive.correction_records import correction_table, journal, personal
    from appliance.archive.corrections import binned
    from appliance.archive.database import identities
    from appliance.archive.database.tables import copy_table, instance_table, study_table
    from appliance.archive.indexing import refile
    from appliance.encoding.dataset import attributes

if TYPE_CHECKING:
    from appliance.archive.correction_records.correction_table import IndexedCorrection
    from appliance.archive.correction_records.journal import Correction
    from appliance.archive.files import StoredFile
    from appliance.archive.partitions.partition import Partition


def summary(db: sqlite3.Connection, known: "IndexedCorrection") -> dict[str, Any]:
    correction = known.correction
    concerned, moment = correction_table.with_id(db, correction.concerns), _moment(correction)
    state = {"undo": "undone", "purge": "erased"}.get(known.fate, "in the bin" if correction.deletion else "done")
    return {
        "id": known.number,
        "when": f"{moment:%F %R}" if moment else "",
        "who": correction.who,
        "what": correction.what + (f" {concerned.number}" if concerned else ""),
        "state": "needs a later version" if correction.action == journal.UNKNOWN else state,
        "can_undo": not known.fate and bool(correction.edits or correction.deletion),
        "studies": (concerned.correction if concerned else correction).studies,
    }


def in_full(partition: "Partition", db: sqlite3.Connection, known: "IndexedCorrection") -> dict[str, Any]:
    """The summary, with what was deleted or the values before and after."""
    result, configuration = summary(db, known), partition.configuration()
    if deletion := known.correction.deletion:
        # A merge or an edit may have reached it in the bin.
        patient = next(binned.instances_of(db, refile.Headers(partition.files, configuration), known.number), None)
        for name, key in (("patient_name", "PatientName"), ("patient_id", "PatientID")):
            result[name] = (patient or deletion.patient).get(key, "")
        result["instances"] = len({uid for uid, _ in deletion.files})
        if not known.fate and (moment := _moment(known.correction)):
            result["kept_until"] = f"{moment + timedelta(configuration.settings.bin_days):%F}"
    if edits := known.correction.edits:
        changes = ((key, edit.before.get(key, "?"), text) for edit in edits for key, text in edit.changes.items())
        differing = [(key, old, new) for key, old, new in dict.fromkeys(changes) if old != new or not _is_move(known)]
        result["changes"] = [{"attribute": key, "from": old, "to": new} for key, old, new in differing]
    return result


def bin_rows(
    partition: "Partition", db: sqlite3.Connection, deletions: Sequence["IndexedCorrection"]
) -> list[dict[str, Any]]:
    """Return a row for each of these deletions in the bin, newest first."""
    found = (in_full(partition, db, one) for one in reversed(deletions))
    return [{key: value for key, value in one.items() if key not in ("state", "when", "can_undo")} for one in found]


def made(partition: "Partition", known: "IndexedCorrection | None") -> dict[str, Any]:
    """The result of an edit or a deletion that was just made, with what the operator should look at next."""
    if not known:
        return {"id": None, "note": "It has those values already."}
    with partition.reading() as db:
        result = in_full(partition, db, known)
        notes = list(_cautions(db, known))
    if _is_move(known):
        result["measured"] = _measured(known.correction)
        if any(row["note"] == "cleared" for row in result["measured"]):
            notes.append("If the cleared measurements were taken of this patient, enter them again with `study edit`.")
    return result | ({"note": " ".join(notes)} if notes else {})


def undone(partition: "Partition", undo: "IndexedCorrection", were_binned: Sequence["StoredFile"]) -> dict[str, Any]:
    """Describe an undo, counting which files came back from the bin. Raises FindingsError if some are lost."""
    with partition.reading() as db:
        result, concerned = in_full(partition, db, undo), correction_table.with_id(db, undo.correction.concerns)
        if not concerned or not (deletion := concerned.correction.deletion):
            return result
        current = {uid: instance_table.current_file(db, uid) for uid, _ in deletion.files}
        current = {uid: None if file and copy_table.lost(db, [file.number]) else file for uid, file in current.items()}
    numbers = {file.number for file in were_binned}
    result["restored"] = sum(1 for file in current.values() if file and file.number in numbers)
    lost = [uid for uid, file in current.items() if not file]
    if sent_again := len(current) - result["restored"] - len(lost):
        result["note"] = (
            f"{result['restored']} instances came back. {sent_again} had been sent again since, and stay as they are."
        )
    if lost:
        message = f"{result['restored']} instances came back, and {len(lost)} cannot be read; have those sent again"
        raise FindingsError(message, result | {"not_restored": lost})
    return result


def _cautions(db: sqlite3.Connection, known: "IndexedCorrection") -> Iterator[str]:
    correction = known.correction
    owners = [one for edit in correction.edits for one in identities.of_study(db, edit.study)]
    if any(
        len(identities.with_id(db, one)) > 1
        for one in {attributes.text_of(its.attributes, "PatientID") for its in owners} - {""}
    ):
        yield "Its Patient ID now stands for several people; see `patient show` and `patient merge`."
    for edit in (one for one in correction.edits if "PatientBirthDate" in one.changes):
        dates = [attributes.text_of(study.attributes, "StudyDate") for study in study_table.with_uid(db, edit.study)]
        if any(plausibility.is_born_after_study({"StudyDate": day, **edit.changes}) for day in dates):
            yield f"The patient was born after the date of study {edit.study}; check that it is theirs."
    gone = {edit.study for edit in correction.edits if not study_table.has_study(db, edit.study)}
    for one in correction_table.in_bin(db) if gone else ():
        if one.correction.what == journal.COMMITTED and (study := one.correction.studies[0]) in gone:
            yield (
                f"Study {study} was handed over to {one.correction.station}, and is no longer found there through us; "
                f"`correction undo {one.number}` brings it back with this change."
            )
    if correction.what == "study edit" and {"PatientID", "PatientName"} <= correction.edits[0].changes.keys():
        yield "If that is another person, undo this and add --other-patient, so that no address or history stays."


def _measured(move: "Correction") -> list[dict[str, str]]:
    rows = []
    for edit in move.edits:
        for key in (key for key in personal.MEASURED if edit.before.get(key)):
            new = edit.changes.get(key, "")
            rows.append({"attribute": key, "value": edit.before[key], "note": f"now {new}" if new else "cleared"})
    return rows


def _is_move(known: "IndexedCorrection") -> bool:
    return known.correction.what == journal.MOVE


def _moment(correction: "Correction") -> datetime | None:
    """Return the local time of a correction, or None for a later version's record that has none."""
    try:
        return datetime.strptime(correction.moment, "%Y%m%d%H%M%S.%f%z").astimezone()
    except ValueError:
        return None
