"""Add and remove volumes, and find the studies that need more copies when the policy changes."""

import io
import json
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from appliance.archive.database import index
from appliance.archive.database.tables import (
    copy_table,
    damage_table,
    discard_table,
    erased_table,
    mark_table,
    retained_table,
    stock_table,
    volume_table,
)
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
        lost = [copy_table.only_on(db, entry.id, others) for db in writers]
        if count := sum(map(len, lost)):
            confirm_loss(count)
        storages[0].settings_file.remove_volume(entry)
        left = sum(discard_table.count_on(db, entry.id) + retained_table.count_on(db, entry.id) for db in writers)
        for db, numbers in zip(writers, lost, strict=True):
            with index.transaction(db):
                copy_table.forget_volume(db, entry.id)
                erased_table.forget_lists_on(db, entry.id)
                mark_table.put(db, leftovers.swept_mark(entry.id), 0)  # For when it is added again.
                for number in numbers:
                    damage_table.add(db, number, volume_table.ONLINE, f"its last copy went with volume {entry.name}")
    return left


def follow_policy(storage: TieredStorage) -> None:
    """Mark for copying the studies that lack copies, when more are wanted or some no longer count."""
    wanted, counting = wanted_copies(storage), [one.id for one in storage.volumes().values() if not one.entry.retired]
    policy = json.dumps([wanted, counting])
    with storage.partition.reading() as db:
        if mark_table.get(db, _POLICY, "[0, []]") == policy:
            return
        short = copy_table.studies_short_of(db, wanted, counting)
    with storage.partition.changing() as db:
        stock_table.ask_for_copies(db, short)
        stock_table.retry_obstacles(db)
        mark_table.put(db, _POLICY, policy)
