"""Find the records of the journal that are damaged or lost, and put them back."""

import logging
import sqlite3
from contextlib import suppress
from dataclasses import dataclass

from appliance.archive.correction_records import correction_table, journal
from appliance.archive.correction_records.journal import Action, Correction, Summary
from appliance.archive.database import index
from appliance.archive.database.tables import mark_table
from appliance.archive.indexing import refile
from appliance.archive.partitions.partition import Partition
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

COPIED_MARK = "corrections on "  # With a volume's id, it names the mark of the last correction that is there.


@dataclass(frozen=True)
class LostRecord:
    """A correction that neither the journal nor the index has, so that its studies go out without it."""

    number: int
    summary: Summary


def lost_records(partition: Partition) -> list[LostRecord]:
    files = partition.files
    return [LostRecord(one, journal.summary(files, one)) for one in not_indexed(partition) if not _read(partition, one)]


def faults(partition: Partition) -> list[str]:
    """One line for each correction that is not in effect, naming its studies."""
    found = [f"correction {one.number} of {journal.about(one.summary)} is lost" for one in lost_records(partition)]
    with partition.reading() as db:
        for known in correction_table.with_action(db, journal.UNKNOWN):
            about = journal.about(Summary("", known.correction.studies))
            found.append(f"correction {known.number} of {about} needs a later version")
    return found


def index_restored_files(partition: Partition) -> None:
    """Apply the records that the index has passed over, and whose files can be read again."""
    for number in not_indexed(partition):
        if _read(partition, number):
            with partition.writing() as db:
                partition.catch_up(db)
                # Read again under the lock: the file of a correction that was being made can have gone.
                if (correction := _read(partition, number)) and not correction_table.with_id(db, correction.id):
                    with index.transaction(db):
                        _apply_late(db, partition, number, correction)


def rewrite_damaged_files(partition: Partition) -> None:
    """Read the whole journal, and write again from the index what is damaged or missing."""
    for number in journal.numbers(partition.files):
        if not _read(partition, number):
            with partition.reading() as db:
                known = correction_table.with_id(db, journal.summary(partition.files, number).id)
                known = known or next(
                    (one for one in correction_table.after(db, number - 1, 1) if one.number == number), None
                )
            if known:
                restore(partition, number, known.correction, "the index")


def restore(partition: Partition, number: int, correction: Correction, source: str) -> None:
    """Put a record in the place of one that cannot be read, and have it take effect in its original order."""
    with partition.writing() as db:
        if _read(partition, number):
            return
        with index.transaction(db):
            if number not in correction_table.numbers(db) and not correction_table.with_id(db, correction.id):
                _apply_late(db, partition, number, correction)
            journal.write(partition.files, number, correction)
        partition.settle(db)
    log.warning("the record of correction %d is restored from %s", number, source)


def give_up(partition: Partition, lost: LostRecord, who: str) -> None:
    """Dismiss a lost correction by putting a record with no effect in its place.

    The original is still taken in if a volume brings it.
    """
    title = partition.configuration().settings.ae_title
    restore(partition, lost.number, Correction(Action.EDIT, "correction dismiss", who, title), "nothing, on request")


def _apply_late(db: sqlite3.Connection, partition: Partition, number: int, correction: Correction) -> None:
    headers = refile.Headers(partition.files, partition.configuration())
    refile.apply(db, headers, number, correction, None)
    # An undo or a purge of it found nothing to act on when its turn came.
    for later in correction_table.after(db, number, correction_table.last(db)):
        if later.correction.concerns == correction.id:
            correction_table.forget(db, later.number)
            refile.apply(db, headers, later.number, later.correction, None)
    mark_table.clear(db, COPIED_MARK)  # The volumes have been given later ones only.


def not_indexed(partition: Partition) -> list[int]:
    """The numbers of the records that there should be, and that the index lacks."""
    numbers = journal.numbers(partition.files)
    with partition.reading() as db:
        return sorted(set(numbers) - correction_table.numbers(db))


def _read(partition: Partition, number: int) -> Correction | None:
    with suppress(ApplianceError):
        return journal.read(partition.files, number)
    return None
