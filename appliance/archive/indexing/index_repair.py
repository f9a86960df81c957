"""Replace a damaged index with one that is built from the files and has the records that could be saved."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from appliance import durable
from appliance.archive.database import index, index_check
from appliance.archive.files import Files
from appliance.archive.indexing import recovery, refile, salvage
from appliance.archive.unavailable import ReindexRunningError
from appliance.settings.configuration import Configuration
from appliance.settings.data_directory import index_records
from appliance.settings.data_directory.index_records import IndexDamage

log = logging.getLogger(__name__)

INDEX_NAME = "index.sqlite"
LOST_COMMITS = "the last changes to jobs, worklist entries and steps"
_FRESH_NAME = "repair.sqlite"
_DAMAGED_KEPT = 3


def report(root: Path, fault: str, *losses: str) -> None:
    """Take a partition's index out of use until it is repaired. Raises OSError if the disk takes no record."""
    if not index_records.damage(root):
        index_records.save_damage(root, IndexDamage(fault, time.time(), losses=list(losses)))
        log.error("the index of partition %s is damaged: %s", root.name, fault)


@contextmanager
def exclusively(files: Files) -> Iterator[None]:
    """Hold the lock for a reindex or a repair. Raises ReindexRunningError if another has it."""
    with ExitStack() as stack:
        try:
            stack.enter_context(durable.locked(files.objects, wait=False))
        except BlockingIOError:
            raise ReindexRunningError("another reindex is running; wait for it") from None
        yield


def repair(
    files: Files, configuration: Configuration, observer: recovery.Observer = recovery.log_file
) -> IndexDamage | None:
    """Repair the index if damage was reported, and return the record of that. The caller holds `exclusively`.

    It holds the partition's lock only at its end. After a crash or an error, the next call goes on where it was.
    """
    if not (damage := index_records.damage(files.root)):
        return None
    try:
        damage = _rebuild(files, configuration, observer, damage)
    except (OSError, sqlite3.Error) as error:
        obstacle = getattr(error, "strerror", None) or getattr(error, "sqlite_errorname", type(error).__name__)
        index_records.save_damage(files.root, replace(index_records.damage(files.root) or damage, obstacle=obstacle))
        raise
    lost = f"; it may have lost {', '.join(damage.losses)}" if damage.losses else ", and nothing was lost"
    log.warning("the index of partition %s is repaired%s", files.root.name, lost)
    return damage


def _rebuild(
    files: Files, configuration: Configuration, observer: recovery.Observer, damage: IndexDamage
) -> IndexDamage:
    path, fresh_path = files.root / INDEX_NAME, files.root / _FRESH_NAME
    with durable.locked(files.root):  # A writer that began before the report ends first.
        pass
    # A try that was cut short just before its last step has saved all that there was.
    was_set_aside = fresh_path.exists() and damage.repaired and not path.exists()
    if index_check.find_fault(fresh_path):
        durable.remove(*index.companions(fresh_path))
    with closing(index.create(fresh_path)) as fresh, salvage.DamagedIndex.open(path) as damaged:
        salvage.mend_journal(damaged, fresh, files)
        refile.catch_up(fresh, refile.Headers(files, configuration))
        recovery.catch_up(fresh, files, configuration, observer=observer)
        has_volumes = bool(configuration.volumes)
        losses = [] if was_set_aside else salvage.carry_over(damaged, fresh, files, has_volumes=has_volumes)
        # Closing would do this too, but hide a failure, and the log does not follow the file to its new name.
        index.checkpoint(fresh)
    damage = replace(damage, obstacle="", losses=list(dict.fromkeys([*damage.losses, *losses])), repaired=time.time())
    index_records.save_damage(files.root, damage)
    with durable.locked(files.root):
        recovery.set_aside(path)
        fresh_path.rename(path)
        durable.sync_directory(files.root)
        index_records.save_repair(files.root, damage)
    for old in sorted(files.root.glob(f"damaged-*-{INDEX_NAME}"))[:-_DAMAGED_KEPT]:
        durable.remove(*index.companions(old))
    return damage
