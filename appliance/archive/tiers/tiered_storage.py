"""Read the archive's files, on whichever tier they are. Everything that reads an instance comes through here."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from appliance import durable
from appliance.archive.database import index
from appliance.archive.database.tables import (
    archived_table,
    copy_table,
    damage_table,
    instance_table,
    stock_table,
    study_table,
    volume_table,
)
from appliance.archive.database.tables.copy_table import Copy
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError, Fault, StoredFile, checked_meta
from appliance.archive.partitions.counters import Counters
from appliance.archive.partitions.online import MB, OnlineVolume
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers.read_ahead import ReadAhead
from appliance.archive.unavailable import UnavailableError
from appliance.archive.volumes import layout
from appliance.archive.volumes.bucket import Bucket, Credentials
from appliance.archive.volumes.folder import Folder
from appliance.archive.volumes.store import ArchivedError, Tick, VolumeError
from appliance.archive.volumes.volume import Volume
from appliance.archive.volumes.write_lock import WriteLock
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.decoders import Decoders
from appliance.errors import ApplianceError
from appliance.settings.configuration import Configuration
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.values import Settings
from appliance.settings.volumes import VolumeEntry

log = logging.getLogger(__name__)

_KEPT_FOR_THE_INDEX_MB = 8


class OfflineError(ApplianceError):
    """The file can be read only from a volume that is not attached, or that has it in an archive class."""

    def __init__(self, volume_name: str, *, is_archived: bool = False) -> None:
        cause = "has it in an archive class" if is_archived else "is needed"
        super().__init__(f"offline: volume {volume_name} {cause}")
        self.volume_name = volume_name


class NoRoomError(ApplianceError):
    pass


class TieredStorage:
    """A partition's tiered storage: its files on the data disk, and their copies on the volumes."""

    def __init__(self, directory: DataDirectory, settings: SettingsFile, online: OnlineVolume, decoders: Decoders):
        self.directory, self.settings_file, self.online, self.decoders = directory, settings, online, decoders
        self.counters = Counters()
        self._lock = threading.Lock()
        self._seen: Configuration | None = None
        self._volumes: dict[str, Volume] = {}
        self._made_from: dict[str, object] = {}
        self._used: set[StoredFile] = set()

    @property
    def partition(self) -> Partition:
        return self.online.partition()

    @property
    def name(self) -> str:
        """The partition's name."""
        return self.settings_file.partition

    @property
    def settings(self) -> Settings:
        return self.settings_file.current().settings

    def volumes(self) -> dict[str, Volume]:
        """Return the volumes by id, in the order in which they were added."""
        with self._lock:
            if (configuration := self.settings_file.current()) is not self._seen:
                self._volumes = {entry.id: self._volume_for(entry) for entry in configuration.volumes}
                self._seen = configuration
            return self._volumes

    def is_present(self, volume: str) -> bool:
        return (found := self.volumes().get(volume)) is not None and not found.absence()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A snapshot of the index that can answer the computed keys. It looks at a volume at most once."""
        with self.partition.reading() as db:
            db.create_function("is_near", 2, self._nearness(db))
            db.create_function("is_tape", 1, lambda one: one in self.volumes() and self.volumes()[one].entry.tape)
            db.create_function("file_set_uid", 1, layout.file_set_uid)
            db.create_function("is_pinned", 1, lambda study: study in self.settings_file.current().pins)
            db.create_function("is_gate_closed", 0, cache(lambda: self.online.gate() is not None))
            yield db

    def offline(self, files: Iterable[StoredFile], *, with_archived: bool = True) -> dict[StoredFile, str]:
        """Return the files that need a person's help, each with the name of the volume to ask for.

        Without `with_archived`, those that an attached bucket had in an archive class are left out, to be tried again.
        """
        by_number, found = {file.number: file for file in files}, {}
        with self.partition.reading() as db:
            is_near = self._nearness(db, with_archived=with_archived)
            for number in sorted(copy_table.not_at_hand(db, by_number)):
                sound = [copy for copy in copy_table.of_file(db, number) if copy.is_sound]
                if sound and not any(is_near(copy.volume, copy.path) for copy in sound):
                    found[by_number[number]] = self._best_to_ask_for(sound)
        return found

    def note_use(self, files: Iterable[StoredFile]) -> None:
        """Remember that these files were used. `save_use` writes it to the index, so a retrieve waits for no write."""
        with self._lock:
            self._used.update(files)

    def save_use(self) -> None:
        with self._lock:
            used, self._used = self._used, set()
        if used:
            with suppress(UnavailableError, sqlite3.Error, OSError), self.partition.changing() as db:
                stock_table.use(db, study_table.uids_of(db, used))

    @contextmanager
    def open(
        self, file: StoredFile, tick: Tick, *, keep: bool = True, read_ahead: ReadAhead | None = None
    ) -> Iterator[tuple[int, StoredFile]]:
        """Open a file from any tier, and yield a descriptor of verified bytes with the record that describes them.

        A file that is away comes back if there is room, unless `keep` is false. A damaged one is repaired.
        Raises DamagedFileError, OfflineError, VolumeError or NoRoomError.
        """
        files = self.partition.files
        with ExitStack() as stack:
            try:
                opening = read_ahead.open_checked(files, file, tick) if read_ahead else files.open_checked(file, tick)
                fd = stack.enter_context(opening)
            except DamagedFileError as fault:
                was_away = not self.note_damage(file, ONLINE, fault)
                draft, file = stack.enter_context(self._fetched(file, None if was_away else fault, tick))
                if (keep or not was_away) and not self.lack_of_room():
                    with suppress(OSError, sqlite3.Error):  # It can be delivered all the same.
                        self._restore(draft, file)
                fd = draft.fd
            yield fd, file

    def successor(self, file: StoredFile) -> StoredFile | None:
        """Return the instance's current file if this one has left the index, and otherwise None.

        Work can outlast a file that it chose: compression replaces one, as does sending a freed instance again.
        """
        with suppress(UnavailableError), self.partition.reading() as db:
            return (
                None
                if instance_table.is_indexed(db, file.number)
                else instance_table.current_file(db, file.sop_instance_uid)
            )
        return None

    def header_of(self, fd: int, file: StoredFile) -> FileMeta:
        """Read a file's header and check it against the index.

        Raises DamagedFileError. It is for whatever passes the header on, since the checksum does not cover it.
        """
        try:
            return checked_meta(fd, file)
        except DamagedFileError as fault:
            self.note_damage(file, ONLINE, fault)
            raise

    def recall(self, file: StoredFile, tick: Tick) -> StoredFile:
        """Bring a file online, in the place of whatever is there. Raises as `open` does."""
        with self._fetched(file, None, tick) as (draft, file):
            if lack := self.lack_of_room():
                raise NoRoomError(lack)
            self._restore(draft, file)
        return file

    def lack_of_room(self) -> str | None:
        return f"there is no room online: {shortage}" if (shortage := self.online.shortage()) else None

    def note_damage(self, file: StoredFile, volume: str, fault: DamagedFileError) -> bool:
        """Record that a copy is damaged, so that it is repaired or else reported.

        Returns False if that file was not due to be there, or has come back since.
        """
        with self.partition.reading() as db:
            if not _is_due(db, file, volume):
                return False
        if volume == ONLINE and fault.fault is Fault.MISSING and not self.partition.files.is_missing(file.number):
            return False
        where = f"its copy on volume {self.volumes()[volume].name}" if volume in self.volumes() else "its online copy"
        log.error("instance %s: %s is damaged: %s", file.sop_instance_uid, where, fault)
        with suppress(sqlite3.Error, OSError), self.partition.changing() as db:
            if _is_due(db, file, volume):
                damage_table.add(db, file.number, volume, str(fault))
                stock_table.note_damaged(db, file)
        return True

    def read_back(self, file: StoredFile, tick: Tick, into: Callable[[], int] | None = None) -> tuple[Copy, int]:
        """Verify a file's copies on volumes until one matches, and return it with the offset of its data set.

        Raises as `open` does. `into` gives a new file for each copy that is tried.
        """
        with self.partition.reading() as db:
            candidates = sorted(copy_table.of_file(db, file.number), key=lambda copy: self._is_retired(copy.volume))
        absent, trouble, fault = [], None, DamagedFileError("no volume has a copy")
        archived: list[str] = []
        for copy in candidates:
            if not self.is_present(copy.volume):
                absent.append(copy)
                continue
            try:
                return copy, self.check_copy(copy.volume, copy.path, file, tick, into=into() if into else None)
            except ArchivedError:
                absent.append(copy)
                archived.append(copy.volume_name)
            except DamagedFileError as error:
                self.note_damage(file, copy.volume, error)
                fault = DamagedFileError(f"on volume {copy.volume_name}, {error}")
            except VolumeError as error:
                trouble = error
                if not self.is_present(copy.volume):
                    absent.append(copy)
        if sound := [copy for copy in absent if copy.is_sound]:
            raise OfflineError(name := self._best_to_ask_for(sound), is_archived=name in archived)
        raise trouble or fault

    def check_copy(
        self, volume: str, path: str, file: StoredFile, tick: Tick, *, into: int | None = None, pace: Tick | None = None
    ) -> int:
        """Verify a recorded copy as `Volume.check` does, and keep track of whether it is in an archive class."""
        try:
            offset = self.volumes()[volume].check(path, file, tick, into=into, pace=pace)
        except (ArchivedError, DamagedFileError) as error:
            self._note_archived(volume, path, isinstance(error, ArchivedError))
            raise
        self._note_archived(volume, path, False)
        return offset

    def save_rates(self, db: sqlite3.Connection) -> None:
        for volume in self.volumes().values():
            if rates := volume.rates():
                volume_table.set_rates(db, volume.id, rates.wait_s, rates.bytes_per_s)

    @contextmanager
    def _fetched(
        self, file: StoredFile, fault: DamagedFileError | None, tick: Tick
    ) -> Iterator[tuple[durable.Draft, StoredFile]]:
        """Fetch a file from a volume into a draft on the data disk, so that the bytes checked are the bytes used."""
        with self.partition.reading() as db:
            if not copy_table.of_file(db, file.number):
                raise fault or DamagedFileError("no good copy is left")
        if (self.online.space().free_mb - _KEPT_FOR_THE_INDEX_MB) * MB < file.length:
            raise NoRoomError("there is no room online for the file; run `volume free`")
        with ExitStack() as stack:
            drafts: list[durable.Draft] = []

            def new_draft() -> int:
                stack.close()
                drafts.append(stack.enter_context(closing(self.partition.files.draft())))
                return drafts[-1].fd

            # A copy that was made before the instance came a second time has the first one's header.
            offset = self.read_back(file, tick, new_draft)[1]
            yield drafts[-1], replace(file, offset=offset)

    def _restore(self, draft: durable.Draft, file: StoredFile) -> None:
        draft.sync()
        partition = self.partition
        with partition.writing() as db:
            with index.transaction(db):
                if not instance_table.is_indexed(db, file.number):
                    return
                was_damaged = damage_table.is_damaged(db, file.number, ONLINE) and not copy_table.is_away(
                    db, file.number
                )
                copy_table.mark_away(db, [file.number], unsure=True)
                instance_table.set_offset(db, file)
                stock_table.note_recalled(db, file)
                self.save_rates(db)
            try:
                durable.make_directory((path := partition.files.path(file.number)).parent, inside=partition.files.root)
                draft.publish(path)
                with index.transaction(db):
                    damage_table.clear(db, file.number, ONLINE)
                    copy_table.settle(db, partition.files)
            except BaseException:
                partition.settle(db)
                raise
        if was_damaged:  # Otherwise it was away, or another recall was quicker.
            log.warning("instance %s: its online copy is repaired", file.sop_instance_uid)

    def _nearness(self, db: sqlite3.Connection, *, with_archived: bool = True) -> Callable[[str, str], bool]:
        """Return a function that tells whether the copy on a volume at a path can be read without a person's help."""
        is_present = cache(self.is_present)
        return lambda volume, path: is_present(volume) and not (with_archived and self._is_archived(db, volume, path))

    def _is_archived(self, db: sqlite3.Connection, volume: str, path: str) -> bool:
        return self._is_bucket(volume) and archived_table.has(db, volume, path)

    def _note_archived(self, volume: str, path: str, is_archived: bool) -> None:
        if not self._is_bucket(volume):
            return
        with suppress(sqlite3.Error, OSError):  # Then the next read finds it out again.
            with self.partition.reading() as db:
                if archived_table.has(db, volume, path) == is_archived:
                    return
            with self.partition.changing() as db:
                if is_archived:
                    archived_table.add(db, volume, path)
                else:
                    archived_table.remove(db, volume, [path])

    def _is_bucket(self, volume: str) -> bool:
        return (found := self.volumes().get(volume)) is not None and found.entry.is_bucket

    def _best_to_ask_for(self, sound: list[Copy]) -> str:
        return min(sound, key=lambda copy: self._is_retired(copy.volume)).volume_name

    def _is_retired(self, volume: str) -> bool:
        return volume not in self.volumes() or self.volumes()[volume].entry.retired

    def _volume_for(self, entry: VolumeEntry) -> Volume:
        """Return the `Volume` for an entry.

        If nothing has changed it is the same object as before, since that knows its rates and its failures.
        """
        keys, authority = self.directory.volume_keys(entry.id), self.directory.volume_authority(entry.id)
        access = (Credentials.load(keys), authority if authority.exists() else None)
        if self._made_from.get(entry.id) == (entry, access) and entry.id in self._volumes:
            return self._volumes[entry.id]
        self._made_from[entry.id] = (entry, access)
        store = Bucket(entry, *access) if entry.is_bucket else Folder(Path(entry.location), entry.id)
        return Volume(entry, store, self._stall_s, WriteLock(self.directory))

    def _stall_s(self) -> float:
        return self.settings.volume_timeout_s


def _is_due(db: sqlite3.Connection, file: StoredFile, volume: str) -> bool:
    if volume == ONLINE:  # A recall may have brought it back with another header, and so with another offset.
        offsets = [one.offset for one in instance_table.files_between(db, file.number, file.number)]
        return file.offset in offsets and not copy_table.is_away(db, file.number)
    return any(copy.volume == volume for copy in copy_table.of_file(db, file.number))
