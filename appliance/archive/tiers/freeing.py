"""Free space on the data disk by replacing files that are safe on volumes with stub files.

The steps, and what a crash after each leaves, are in docs/volumes.md.
"""

import logging
import shutil
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from dataclasses import dataclass

from appliance import durable
from appliance.archive.database import index
from appliance.archive.database.tables import archived_table, copy_table, instance_table, stock_table
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.partitions.maintenance import Progress
from appliance.archive.partitions.online import MB, OnlineVolume
from appliance.archive.tiers import stubbing, study_states
from appliance.archive.tiers.copying import UNREADABLE, copy_study, counted, has_its_copies
from appliance.archive.tiers.tiered_storage import OfflineError, TieredStorage
from appliance.archive.volumes.store import Tick

log = logging.getLogger(__name__)

_BEING_REPAIRED = "a copy on a volume is damaged; try again, and it is repaired first"
_BATCH_FILES = 50
_BATCH_BYTES = 256 * MB  # Ingest waits while a batch is unlinked.


@dataclass
class Freed:
    """The totals of what was freed."""

    studies: int = 0
    files: int = 0
    bytes: int = 0
    obstacle: str | None = None  # The first reason why something stayed.


def fill_percent(online: OnlineVolume) -> float:
    """Return how full the data disk is, as `df` counts but without `min_free_mb`. At 100 the admission gate closes."""
    disk = shutil.disk_usage(online.root)
    spare = disk.free - online.settings.min_free_mb * MB
    return 100 * disk.used / (disk.used + spare) if spare > 0 else 100


def is_below(online: OnlineVolume, percent: int) -> bool:
    return (fill := fill_percent(online)) <= percent and fill < 100


def free_until(
    storage: TieredStorage, is_enough: Callable[[], bool], idle_s: float, tick: Tick, total: Freed | None = None
) -> Freed:
    """Free the least recently used studies until `is_enough`, sparing those used in the last `idle_s`."""
    total = total or Freed()
    storage.save_use()
    study_states.notice(storage.partition)
    with storage.partition.reading() as db:
        studies = stock_table.least_recently_used(db, idle_s)
    for study in studies:
        if is_enough():
            break
        if study not in storage.settings_file.current().pins:
            free_study(storage, study, tick, total=total)
    if total.files:
        log.info("freed %d MB online, of %d studies", total.bytes // MB, total.studies)
    return total


def free_study(
    storage: TieredStorage,
    study: str,
    tick: Tick,
    progress: Progress = lambda done, total: None,
    total: Freed | None = None,
    only: Collection[StoredFile] | None = None,
) -> Freed:
    """Copy a study if need be, and free each file that has its copies, one of which has matched just now.

    With `only`, the study's other files stay online.
    """
    result, partition = total or Freed(), storage.partition
    if refusal := refusal_to_free(storage, study):
        result.obstacle = result.obstacle or refusal
        return result
    with partition.reading() as db:
        # What arrives from now on has no copy, and stays.
        asked = {file.number for file in (instance_table.files_of(db, study) if only is None else only)}
    copied, before = copy_study(storage, study, tick, progress), result.files
    with partition.reading() as db:
        files = instance_table.files_of(db, study)
        online = [file for file in files if file.number in asked and not copy_table.is_away(db, file.number)]
    with ExitStack() as drafts:
        batch: dict[StoredFile, durable.Draft] = {}
        for done, file in enumerate(online, 1):
            tick()
            try:
                if _may_go(storage, file, file.number in copied.matched, tick):
                    stub = stubbing.make(storage, file, tick)
                    batch[file] = drafts.enter_context(closing(partition.files.draft()))
                    batch[file].write(stub.encode(), 0)
                    batch[file].sync()
                elif not storage.successor(file):
                    result.obstacle = result.obstacle or copied.obstacle or _BEING_REPAIRED
            except UNREADABLE as error:
                if not storage.successor(file):
                    result.obstacle = result.obstacle or str(error)
            if done == len(online) or len(batch) == _BATCH_FILES or sum(f.length for f in batch) >= _BATCH_BYTES:
                _unlink(storage, batch, result)
                batch.clear()
                drafts.close()
                progress(done, len(online))
    with partition.changing() as db:
        stock_table.note_online(db, study)
    result.studies += result.files > before
    return result


def refusal_to_free(storage: TieredStorage, study: str) -> str | None:
    if not storage.volumes():
        return "there is no volume; add one with `volume add`"
    return "the study is pinned; use `study unpin`" if study in storage.settings_file.current().pins else None


def _may_go(storage: TieredStorage, file: StoredFile, has_matched: bool, tick: Tick) -> bool:
    with storage.partition.reading() as db:
        if not has_its_copies(storage, db, file):
            return False
        holders = counted(storage, copy_table.of_file(db, file.number))
    try:
        return has_matched or storage.read_back(file, tick)[0].volume in {copy.volume for copy in holders}
    except DamagedFileError:
        return False
    except OfflineError:
        with storage.partition.reading() as db:
            near = [copy for copy in holders if not archived_table.has(db, copy.volume, copy.path)]
        if storage.settings.free_shelved and all(storage.volumes()[copy.volume].entry.offline for copy in near):
            return True
        raise


def _unlink(storage: TieredStorage, batch: dict[StoredFile, durable.Draft], result: Freed) -> None:
    partition, files = storage.partition, storage.partition.files
    with partition.writing() as db:
        # A scrub, a deletion or `volume remove` may have come between.
        going = [file for file in batch if has_its_copies(storage, db, file)]
        if len(going) < sum(instance_table.is_indexed(db, file.number) for file in batch):
            result.obstacle = result.obstacle or _BEING_REPAIRED
        for file in going:
            batch[file].publish(files.stub(file.number))
        for directory in {files.stub(file.number).parent for file in going}:
            durable.sync_directory(directory)
        with index.transaction(db):
            copy_table.mark_away(db, (file.number for file in going), unsure=True)
        try:
            for file in going:
                files.path(file.number).unlink(missing_ok=True)
        finally:
            partition.settle(db)
    result.files += len(going)
    result.bytes += sum(file.offset + file.length for file in going)
