"""Remove the files of erased instances from a volume, and keep account of those that it does not let go."""

import sqlite3
import time
from collections.abc import Iterable

from appliance.archive.database.tables import archived_table, copy_table, retained_table
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.volumes.store import RetainedError, Tick
from appliance.archive.volumes.volume import Volume

_RETRY_S = 86_400
_RETRIED_AT_ONCE = 100


def remove_files(online: OnlineVolume, volume: Volume, paths: Iterable[str], tick: Tick) -> int:
    """Remove these files, and return how many went. One that stays holds up no other. Raises VolumeError."""
    gone, retained = [], {}
    for path in paths:
        try:
            volume.remove(path, tick)
            gone.append(path)
        except RetainedError as error:
            retained[path] = error
    if gone or retained:
        with online.partition().changing() as db:
            archived_table.remove(db, volume.id, gone)
            retained_table.remove(db, volume.id, gone)
            for path, refusal in retained.items():
                retained_table.put(db, volume.id, path, refusal.reason, max(refusal.until, time.time() + _RETRY_S))
    return len(gone)


def retry_some(online: OnlineVolume, volume: Volume, tick: Tick) -> bool:
    """Try again to remove some of the retained files whose time has come. Returns whether there were any."""
    with online.partition().reading() as db:
        due = retained_table.due(db, volume.id, time.time(), _RETRIED_AT_ONCE)
        # A row from an old backup may name a file that is a copy again.
        in_use = [path for path in due if copy_table.is_copy(db, volume.id, path)]
    if in_use:
        with online.partition().changing() as db:
            retained_table.remove(db, volume.id, in_use)
    remove_files(online, volume, [path for path in due if path not in in_use], tick)
    return bool(due)


def retry_all(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    """Try now to remove every retained file, since a lock may have been lifted or a right granted."""
    with online.partition().reading() as db:
        if not retained_table.count_on(db, volume.id):
            return
    with online.partition().changing() as db:
        retained_table.make_due(db, volume.id)
    while retry_some(online, volume, tick):
        pass


def what_stays(indexes: Iterable[sqlite3.Connection], volume: str) -> str | None:
    """Say how many files of erased instances a volume keeps, and why, or return None if it keeps none."""
    count, reason = 0, None
    for db in indexes:
        count, reason = count + retained_table.count_on(db, volume), reason or retained_table.last_reason(db, volume)
    return f"{count} files of erased instances stay ({reason})" if count else None
