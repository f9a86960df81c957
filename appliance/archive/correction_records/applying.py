"""Apply the edits that the index records to an instance's attributes."""

import sqlite3
from collections.abc import Collection, Iterator

from appliance.archive.correction_records import correction_table, personal, scope
from appliance.archive.correction_records.journal import MOVE
from appliance.encoding.dataset.amend import Amendment
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.settings.parsing import IDENTITY_PARTS


def amendments(
    db: sqlite3.Connection, as_received: Attributes, rule: Collection[str] = IDENTITY_PARTS
) -> list[Amendment]:
    """Return the edits that apply to an instance, in order. `rule` is the setting `patient_identity`."""
    return [amendment for _, amendment, _ in _steps(db, as_received, rule)]


def corrected(db: sqlite3.Connection, as_received: Attributes, rule: Collection[str] = IDENTITY_PARTS) -> Attributes:
    """The attributes with every edit applied; the same object if there is none."""
    return [as_received, *(after for *_, after in _steps(db, as_received, rule))][-1]


def edited_by(db: sqlite3.Connection, as_received: Attributes, rule: Collection[str]) -> set[int]:
    """Return the numbers of the edits that apply to an instance."""
    return {number for number, *_ in _steps(db, as_received, rule)}


def _steps(
    db: sqlite3.Connection, attributes: Attributes, rule: Collection[str]
) -> Iterator[tuple[int, Amendment, Attributes]]:
    """Yield each edit that applies, with its number and its result. Each sees the values that the one before left."""
    for number, correction, edit in correction_table.edits_of(db, text_of(attributes, "StudyInstanceUID")):
        if scope.holds_for(edit, attributes, rule):
            is_move = correction.what == MOVE
            changes = personal.cleared_by_move(attributes, edit.changes) | edit.changes if is_move else edit.changes
            erases, attributes = personal.is_cleared_by_move if is_move else None, scope.changed(attributes, changes)
            yield number, Amendment(changes, correction.moment, correction.system, erases), attributes
