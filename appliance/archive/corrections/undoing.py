"""Decide whether a correction can be undone, and whether that would restore anything."""

import itertools
import sqlite3
from collections.abc import Callable

from appliance.archive.correction_records import applying, correction_table
from appliance.archive.correction_records.correction_table import IndexedCorrection
from appliance.archive.correction_records.journal import Action
from appliance.archive.database.tables import bin_table, copy_table, instance_table
from appliance.archive.indexing.refile import Headers
from appliance.encoding.dataset.attributes import text_of

_FATES = {"undo": "it is undone already", "purge": "it has left the bin, and its files are gone"}


def obstacle(
    db: sqlite3.Connection, headers: Headers, known: IndexedCorrection, tick: Callable[[], None]
) -> str | None:
    """Return why the correction cannot be undone, or None if it can."""
    if known.fate or known.correction.action not in (Action.EDIT, Action.DELETE):
        return _FATES.get(known.fate, "only an edit or a deletion can be")
    if known.correction.deletion:
        return _obstacle_to_return(db, headers, known.number)
    if not (reached := _studies_reached(db, headers, known, tick)):
        return "nothing that it changed is stored"
    for study in sorted(reached):
        if (later := correction_table.last_edit(db, study)) > known.number:
            return f"correction {later} has changed study {study} since; undo that first"
    return None


def _obstacle_to_return(db: sqlite3.Connection, headers: Headers, deletion: int) -> str | None:
    files = bin_table.files_of(db, deletion)
    lost = copy_table.lost(db, (file.number for file in files))
    usable = [entry.meta for file in files if (entry := headers.of(file)) and file.number not in lost]
    if not usable:
        return "none of its files can be read; have them sent again, or use `volume scan`"
    if all(
        (current := instance_table.current_file(db, meta.sop_instance_uid)) and current.holds(meta) for meta in usable
    ):
        return "what it deleted has been sent again, and is stored"
    return None


def _studies_reached(
    db: sqlite3.Connection, headers: Headers, edit: IndexedCorrection, tick: Callable[[], None]
) -> set[str]:
    """The studies in which the edit holds for an instance that is stored or in the bin."""
    studies, rule, found = edit.correction.studies, headers.configuration.settings.patient_identity, set[str]()
    deletions = [one for one in correction_table.in_bin(db) if one.correction.studies[0] in studies]
    entries = itertools.chain(
        (
            headers.of_current(db, file)
            for uid in studies
            for file in instance_table.files_of(db, uid, current_only=True)
        ),
        filter(None, (headers.of(file) for one in deletions for file in bin_table.files_of(db, one.number))),
    )
    for entry in entries:
        tick()
        if edit.number in applying.edited_by(db, entry.scanned, rule):
            found.add(text_of(entry.scanned, "StudyInstanceUID"))
    return found
