"""Discard the files that a lossless compression has replaced. Which they are follows from the index each time."""

import sqlite3
from dataclasses import dataclass
from functools import partial

from appliance.archive.database.tables import (
    copy_table,
    damage_table,
    instance_table,
    stock_table,
    sweep_table,
    version_table,
)
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, StoredFile, checked_meta
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import copying, erasure
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset import syntaxes
from appliance.jobs import queue
from appliance.lifecycle.compression import LOSSLESS_SYNTAXES

_BATCH_FILES = 50  # Ingest waits while a batch is unlinked.


@dataclass(frozen=True)
class Replaced:
    """An uncompressed original and the losslessly compressed file that replaces it."""

    original: StoredFile
    current: StoredFile
    study: str


def waiting(online: OnlineVolume, tick: Tick, since: int = 0) -> list[Replaced]:
    """List the originals that lossless compression has replaced, from the file number `since` on.

    What a sender or a lossy rule has replaced is not among them.
    """
    with online.partition().reading() as db:
        rows = version_table.replaced(db, since, syntaxes.UNCOMPRESSED, LOSSLESS_SYNTAXES.values())
        pairs = [
            Replaced(
                instance_table.files_between(db, old, old)[0], instance_table.files_between(db, new, new)[0], study
            )
            for old, new, study in rows
        ]
    return [pair for pair in pairs if _is_made_from(online.partition(), pair, tick)]


def discard(storage: TieredStorage, tick: Tick, *, study: str | None = None, since: int = 0, quiet_s: float = 0) -> int:
    """Delete the replaced originals that can safely go, and return how many went.

    A study that was used in the last `quiet_s` may still be being sent, and waits.
    """
    partition, count = storage.partition, 0
    pairs = [pair for pair in waiting(storage.online, tick, since) if study in (None, pair.study)]

    def choose(batch: list[Replaced], db: sqlite3.Connection) -> list[StoredFile]:
        going = [pair for pair in batch if _may_go(storage, db, pair, quiet_s)]
        sweep_table.add(db, (layout.minute_of(instance_table.received(db, pair.current)) for pair in going))
        return [pair.original for pair in going]

    for first in range(0, len(pairs), _BATCH_FILES):
        with partition.reading() as db:
            batch = [pair for pair in pairs[first : first + _BATCH_FILES] if _may_go(storage, db, pair, quiet_s)]
        if batch := [pair for pair in batch if _reads_back(storage, pair.current, tick)]:
            count += len(erasure.erase(partition, partial(choose, batch)))
    return count


def _is_made_from(partition: Partition, pair: Replaced, tick: Tick) -> bool:
    tick()
    try:
        with partition.files.path(pair.current.number).open("rb") as file:
            origin = checked_meta(file.fileno(), pair.current).origin
    except (OSError, DamagedFileError):  # It is away, or a matter for the scrub.
        return False
    return origin == f"{pair.original.syntax}:{pair.original.sha256}"


def _may_go(storage: TieredStorage, db: sqlite3.Connection, pair: Replaced, quiet_s: float) -> bool:
    original, current = pair.original, pair.current
    if instance_table.current_file(db, current.sop_instance_uid) != current or not version_table.is_earlier(
        db, original.number
    ):
        return False
    if damage_table.is_damaged(db, current.number, ONLINE):
        return False
    if copy_table.of_file(db, original.number) and not copying.has_its_copies(storage, db, current):
        return False
    # A job or a retrieve that is under way has chosen its files already.
    return not (queue.has_pending(db, pair.study) or stock_table.was_used(db, pair.study, quiet_s))


def _reads_back(storage: TieredStorage, file: StoredFile, tick: Tick) -> bool:
    try:
        storage.partition.files.check_on_disk(file, tick)
    except DamagedFileError as fault:
        storage.note_damage(file, ONLINE, fault)
        return False
    return True
