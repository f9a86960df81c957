"""Discard the files that a lossless compression has replaced. Which they are follows from the index each time."""

import json
import sqlite3
import time
from dataclasses import dataclass

from appliance.archive.database import copies, index
from appliance.archive.database.copies import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile, checked_meta
from appliance.archive.indexing import hierarchy
from appliance.archive.partitions import maintenance
from appliance.archive.tiers import copying, erased
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset import syntaxes
from appliance.lifecycle.compression import LOSSLESS_SYNTAXES

_BATCH_FILES = 50  # Ingest waits while a batch is unlinked.


@dataclass(frozen=True)
class Replaced:
    """An uncompressed original and the losslessly compressed file that replaces it."""

    original: StoredFile
    current: StoredFile
    study: str


def waiting(storage: TieredStorage, tick: Tick, since: int = 0) -> list[Replaced]:
    """List the originals that lossless compression has replaced, from the file number `since` on.

    What a sender or a lossy rule has replaced is not among them.
    """
    with storage.partition.reading() as db:
        rows = db.execute(
            "SELECT v.id, i.id, s.uid FROM earlier_versions v CROSS JOIN instances i ON i.uid = v.uid "
            "JOIN series e ON e.id = i.parent JOIN studies s ON s.id = e.parent "
            "WHERE v.id >= ? AND v.id NOT IN (SELECT file FROM binned) "
            "AND v.syntax IN (SELECT value FROM json_each(?)) AND i.syntax IN (SELECT value FROM json_each(?))",
            (since, json.dumps([*syntaxes.UNCOMPRESSED]), json.dumps([*LOSSLESS_SYNTAXES.values()])),
        )
        pairs = [
            Replaced(index.files_between(db, old, old)[0], index.files_between(db, new, new)[0], study)
            for old, new, study in rows
        ]
    return [pair for pair in pairs if _is_made_from(storage, pair, tick)]


def discard(storage: TieredStorage, tick: Tick, *, study: str | None = None, since: int = 0, quiet_s: float = 0) -> int:
    """Delete the replaced originals that can safely go, and return how many went.

    A study that was used in the last `quiet_s` may still be being sent, and waits.
    """
    partition, count = storage.partition, 0
    pairs = [pair for pair in waiting(storage, tick, since) if study in (None, pair.study)]
    for first in range(0, len(pairs), _BATCH_FILES):
        with partition.reading() as db:
            batch = [pair for pair in pairs[first : first + _BATCH_FILES] if _may_go(storage, db, pair, quiet_s)]
        if not (batch := [pair for pair in batch if _reads_back(storage, pair.current, tick)]):
            continue
        with partition.unless_reindexing(), partition.writing() as db:
            with index.transaction(db):
                for pair in batch:
                    if _may_go(storage, db, pair, quiet_s):
                        hierarchy.remove(db, pair.original)
                        copies.discard(db, pair.original.number)
                        erased.ask_for_sweep(db, [layout.minute_of(index.received(db, pair.current))])
                        count += 1
            partition.settle(db)
    return count


def _is_made_from(storage: TieredStorage, pair: Replaced, tick: Tick) -> bool:
    tick()
    try:
        with storage.partition.files.path(pair.current.number).open("rb") as file:
            origin = checked_meta(file.fileno(), pair.current).origin
    except (OSError, DamagedFileError):  # It is away, or a matter for the scrub.
        return False
    return origin == f"{pair.original.syntax}:{pair.original.sha256}"


def _may_go(storage: TieredStorage, db: sqlite3.Connection, pair: Replaced, quiet_s: float) -> bool:
    original, current, now = pair.original, pair.current, time.time()
    if index.current_file(db, current.sop_instance_uid) != current or not copies.is_earlier(db, original.number):
        return False
    if copies.is_damaged(db, current.number, ONLINE):
        return False
    if copies.of_file(db, original.number) and not copying.has_its_copies(storage, db, current):
        return False
    # A job or a retrieve that is under way has chosen its files already.
    in_use = (
        "SELECT 1 FROM jobs WHERE subject = ?1 AND state = 'pending' "
        "UNION ALL SELECT 1 FROM stock WHERE study = ?1 AND used > ?2 AND used <= ?3"
    )
    return not db.execute(in_use, (pair.study, now - quiet_s, now)).fetchone()


def _reads_back(storage: TieredStorage, file: StoredFile, tick: Tick) -> bool:
    if fault := maintenance.fault_of(storage.partition.files, file, tick):
        storage.note_damage(file, ONLINE, DamagedFileError(fault))
    return not fault
