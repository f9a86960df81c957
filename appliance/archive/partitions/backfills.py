"""The long part of an index migration, done in short transactions while the archive serves.

Each batch commits with the position that it has reached, so the work goes on from there after a kill.
"""

import sqlite3
from collections.abc import Callable

from appliance.archive.database import index_migrations
from appliance.archive.partitions import refile_backfill
from appliance.archive.partitions.partition import Partition

# Does some milliseconds of work after a position, such as a file's number, and returns the new position, or None at
# the end. It starts after 0, and has to give the same result if it is run again from there.
Backfill = Callable[[Partition, sqlite3.Connection, int], int | None]

BACKFILLS: dict[int, Backfill] = {8: refile_backfill.refile_next}  # By the number of its migration.


def unfinished(db: sqlite3.Connection) -> dict[int, int]:
    """The position of each of this version's backfills that has not ended."""
    return {number: after for number, after in index_migrations.backfill_positions(db).items() if number in BACKFILLS}


def run_batch(partition: Partition) -> bool:
    """Run one batch of the first unfinished backfill. Returns False if there is none."""
    with partition.reading() as db:
        if not unfinished(db):
            return False
    with partition.changing() as db:
        for number, after in sorted(unfinished(db).items())[:1]:
            reached = BACKFILLS[number](partition, db, after)
            index_migrations.set_backfill_position(db, number, reached)
    return True
