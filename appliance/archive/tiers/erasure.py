"""Erase stored files for good. Emptying the bin, retention and discarding compressed originals all end here."""

import sqlite3
from collections.abc import Callable

from appliance.archive.database import index
from appliance.archive.database.tables import copy_table
from appliance.archive.files import StoredFile
from appliance.archive.indexing import hierarchy
from appliance.archive.partitions.partition import Partition


def erase(partition: Partition, choose: Callable[[sqlite3.Connection], list[StoredFile]]) -> list[StoredFile]:
    """Erase the files that `choose` returns from the index and the data disk, and queue their copies' removal.

    `choose` runs under the locks, so it has the last word, and what it records commits with the erasure. A crash before
    that commit erases nothing; after it, the next opening of the partition removes the files.
    Returns the files. Raises ReindexRunningError, since a reindex could bring back a file that it has already read.
    """
    with partition.unless_reindexing(), partition.writing() as db:
        with index.transaction(db):
            files = choose(db)
            for file in files:
                hierarchy.remove(db, file)
                copy_table.discard(db, file.number)
        partition.settle(db)
    return files
