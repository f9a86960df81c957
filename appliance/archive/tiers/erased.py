"""Tell which instances were deleted here, by a correction or by retention.

An arrival is a SOP Instance UID with the time at which it was received. Deletions name arrivals, so they reach
neither an instance that is sent again later, nor another archive's file of it.
"""

import sqlite3
from collections.abc import Iterable

from appliance.archive.attributes.keys import Level
from appliance.archive.correction_records import correction_table
from appliance.archive.correction_records.journal import Action
from appliance.archive.database.tables import erased_table, instance_table, mark_table, sweep_table
from appliance.archive.volumes import layout

_PURGES_NOTICED = "purges noticed"


def add(db: sqlite3.Connection, rows: Iterable[erased_table.Arrival], *, is_listed: bool = False) -> None:
    """Record what retention has erased, and have the volumes searched for unrecorded files of it."""
    rows = list(rows)
    erased_table.add(db, rows, is_listed=is_listed)
    sweep_table.add(db, (layout.minute_of(received) for _, received, _ in rows))


def arrivals_of(db: sqlite3.Connection, sop_instance_uid: str) -> dict[str, str]:
    """Return the times of an instance's arrivals that are erased for good, each with its study's UID."""
    return erased_table.arrivals_of(db, sop_instance_uid) | correction_table.purged_arrivals(db, sop_instance_uid)


def has_only_final_deletions(db: sqlite3.Connection, study: str) -> bool:
    """Tell whether none of the study's deletions is undone or still in the bin."""
    return correction_table.fates_of_deletions(db, study) <= {Action.PURGE}


def deleted_instances(db: sqlite3.Connection, study: str) -> set[str]:
    """Return the UIDs of a study's instances that are in the bin or erased, and have not been sent again."""
    uids = erased_table.instances_of(db, study)
    uids.update(uid for deletion in correction_table.deletions_in(db, study) for uid, _ in deletion.files)
    return {uid for uid in uids if not instance_table.current_file(db, uid)}


def was_deleted_whole(db: sqlite3.Connection, study: str, instances: int | None) -> bool:
    """Tell whether retention or a deletion that stands took the study as a whole, and not only parts of it.

    Retention also erases single series, so it counts only if it took as many `instances` as the study has elsewhere.
    """
    is_expired = bool(instances and len(erased_table.instances_of(db, study)) >= instances)
    return is_expired or any(
        deletion.level == Level.STUDY.name for deletion in correction_table.deletions_in(db, study)
    )


def has_new_corrections(db: sqlite3.Connection) -> bool:
    return bool(correction_table.last(db) > mark_table.get(db, _PURGES_NOTICED))


def notice_purges(db: sqlite3.Connection) -> None:
    """Ask for a sweep for each deletion that has left the bin since the last call."""
    for purge in correction_table.with_action(db, Action.PURGE, after=mark_table.get(db, _PURGES_NOTICED)):
        purged = correction_table.with_id(db, purge.correction.concerns)
        if purged and (deletion := purged.correction.deletion):
            sweep_table.add(db, (layout.minute_of(received) for _, received in deletion.files))
    mark_table.put(db, _PURGES_NOTICED, correction_table.last(db))
