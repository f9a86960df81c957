"""Add and remove volumes, and find the studies that need more copies when the policy changes."""

import io
import json
import sqlite3
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from appliance.archive.database import copies, index
from appliance.archive.tiers import study_states
from appliance.archive.tiers.copying import wanted_copies
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.layout import Label
from appliance.archive.volumes.store import MissingError, Store, Tick
from appliance.archive.volumes.timeouts import call_with_stall_timeout
from appliance.archive.volumes.volume import read_label
from appliance.errors import ApplianceError
from appliance.lifecycle import leftovers
from appliance.settings.data_directory.label import LABEL_NAME, directory_format
from appliance.settings.file import SettingsFile
from appliance.settings.partitions import DEFAULT
from appliance.settings.volumes import VolumeEntry

_POLICY = "policy"


def identify(settings: SettingsFile, store: Store, wanted: VolumeEntry, tick: Tick) -> tuple[VolumeEntry, bool]:
    """Read a volume's label, or write one if it is new.

    Returns the entry with the label's id, and whether the volume holds files.
    """
    configuration = settings.load()
    namesake = next((one for one in configuration.volumes if one.has_name(wanted.name)), None)

    def work(pulse: Tick) -> tuple[VolumeEntry, bool]:
        label = read_label(store)
        if namesake and (not label or label.id != namesake.id):
            found = f"volume {label.name}" if label else "no label"
            raise ApplianceError(
                f"it has {found}, and {namesake.name} is another volume; mount that, or use a new name"
            )
        if label:
            if not wanted.has_name(label.name):
                raise ApplianceError(f"it is the volume {label.name}; add it under that name")
            return replace(wanted, id=label.id, name=label.name, offline=wanted.offline or label.offline), _has_files(
                store
            )
        if _has_files(store):
            raise ApplianceError("it has a volume's files but no label; docs/volumes.md tells how to write that again")
        if wanted.offline and _has(store, layout.DICOMDIR):
            raise ApplianceError("it has a DICOMDIR, which would be written over; choose an empty folder")
        label = Label(str(uuid.uuid4()), wanted.name, wanted.offline)
        store.write(LABEL_NAME, io.BytesIO(label.encode(directory_format(settings.path.parent))), pulse)
        if read_label(store) != label:
            raise ApplianceError("it does not give back what was written")
        return replace(wanted, id=label.id), False

    try:
        return call_with_stall_timeout(work, tick, configuration.settings.volume_timeout_s)
    except ApplianceError as error:
        raise ApplianceError(f"{wanted.location} cannot be volume {wanted.name}: {error}") from None


def _has_files(store: Store) -> bool:
    return any(store.paths(layout.images(DEFAULT))) or any(store.paths(layout.RECORDS))


def _has(store: Store, path: str) -> bool:
    try:
        return list(store.read(path, 1)) is not None
    except MissingError:
        return False


def remove(storages: Sequence[TieredStorage], entry: VolumeEntry, confirm_loss: Callable[[int], None]) -> int:
    """Remove a volume from the settings and from every partition's index.

    `confirm_loss` is called with the number of files that have no other good copy, if any, and may raise. Returns how
    many files of erased instances are known to be still on the volume.
    """
    with ExitStack() as stack:
        writers = [stack.enter_context(storage.partition.writing()) for storage in storages]
        others = [one for one in storages[0].volumes() if one != entry.id]
        lost = [_only_on(db, entry.id, others) for db in writers]
        if count := sum(map(len, lost)):
            confirm_loss(count)
        storages[0].settings_file.remove_volume(entry)
        sql = "SELECT count(*) FROM discards WHERE volume = ?"
        left = sum(int(db.execute(sql, (entry.id,)).fetchone()[0]) for db in writers)
        for db, numbers in zip(writers, lost, strict=True):
            with index.transaction(db):
                for table in ("copies", "damage", "discards", "erased_lists"):
                    db.execute(f"DELETE FROM {table} WHERE volume = ?", (entry.id,))
                study_states.set_mark(db, leftovers.swept_mark(entry.id), 0)  # For when it is added again.
                for number in numbers:
                    copies.set_damage(db, number, copies.ONLINE, f"its last copy went with volume {entry.name}")
    return left


def _only_on(db: sqlite3.Connection, volume: str, others: list[str]) -> list[int]:
    rows = db.execute(
        """SELECT file FROM copies c WHERE volume = :id
        AND (file IN (SELECT file FROM away) OR file IN (SELECT file FROM damage WHERE volume = ''))
        AND NOT EXISTS (
            SELECT 1 FROM sound_copies WHERE file = c.file AND volume IN (SELECT value FROM json_each(:others)))""",
        {"id": volume, "others": json.dumps(others)},
    )
    return [number for (number,) in rows]


def follow_policy(storage: TieredStorage) -> None:
    """Mark for copying the studies that lack copies, when more are wanted or some no longer count."""
    wanted, counting = wanted_copies(storage), [one.id for one in storage.volumes().values() if not one.entry.retired]
    policy = json.dumps([wanted, counting])
    with storage.partition.reading() as db:
        if study_states.mark(db, _POLICY, "[0, []]") == policy:
            return
        short = _short_of_copies(db, wanted, counting)
    with storage.partition.changing() as db:
        db.executemany("UPDATE stock SET to_copy = max(to_copy, 1) WHERE study = ?", short)
        study_states.retry_obstacles(db)
        study_states.set_mark(db, _POLICY, policy)


def _short_of_copies(db: sqlite3.Connection, wanted: int, counting: list[str]) -> list[tuple[str]]:
    count = (
        "(SELECT count(*) FROM sound_copies WHERE file = {} AND +volume IN (SELECT value FROM json_each(:counting)))"
    )
    return db.execute(
        f"SELECT DISTINCT s.uid FROM {study_states.STUDY_JOIN} WHERE {count.format('i.id')} < :wanted "
        f"OR EXISTS (SELECT 1 FROM earlier_versions v WHERE v.uid = i.uid AND {count.format('v.id')} < :wanted)",
        {"wanted": wanted, "counting": json.dumps(counting)},
    ).fetchall()
