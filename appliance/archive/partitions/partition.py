"""A partition: one set of files with its index, and the commit that adds to both. docs/storage.md names each step."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from appliance import durable
from appliance.archive.attributes.keys import Keys, indexed_keys
from appliance.archive.correction_records import correction_table, journal
from appliance.archive.database import index, index_check
from appliance.archive.database.tables import copy_table, instance_table, totals_table
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import hierarchy, index_repair, recovery, refile
from appliance.archive.indexing.hierarchy import Entry
from appliance.archive.indexing.recovery import Listener
from appliance.archive.unavailable import DamagedIndexError, ReindexRunningError, UnavailableError
from appliance.settings.configuration import Configuration
from appliance.settings.data_directory import index_records

log = logging.getLogger(__name__)

INDEX_NAME = index_repair.INDEX_NAME
CHECK_WANTED_NAME = "index-check-wanted"  # While this file exists, `serve` checks the index without delay.
_CHECKED_AT_ONCE_BYTES = 8 << 20
_IDLE_READERS = 4


class Outcome(Enum):
    """The result of committing an instance."""

    STORED = auto()
    REPLACED = auto()
    REPAIRED = auto()
    ONLINE_AGAIN = auto()  # The same content, whose file had been freed.
    IDENTICAL = auto()
    CONFLICT = auto()
    OVER_QUOTA = auto()


_RENEWALS = (Outcome.REPAIRED, Outcome.ONLINE_AGAIN)


@dataclass
class _Commit:
    draft: durable.Draft
    entry: Entry
    replace: bool
    made_from: StoredFile | None = None
    damaged: StoredFile | None = None  # A stored copy of the same content that failed its checksum, or is away.
    was_missing: bool = False  # That copy, when it was looked for.
    stored: StoredFile | None = None  # What the index had under this UID.
    result: Outcome | BaseException | None = None


class Partition:
    def __init__(
        self,
        root: Path,
        configuration: Callable[[], Configuration],
        listener: Listener | None,
        *,
        repair: bool = True,
        check_log: bool = True,
    ) -> None:
        """Open the partition, and index whatever files the index lacks.

        An index that is lost or damaged is repaired first. Without `repair` that is left to `serve`, and
        DamagedIndexError is raised. `check_log` costs a checkpoint, and is needless while `serve` has the index open.
        """
        self.files = Files(root)
        self.index_path = root / INDEX_NAME
        self.configuration = configuration
        self.listener = listener
        self._waiting: list[_Commit] = []
        self._writer_lock = threading.Lock()
        self._readers: list[index.Reader] = []
        self._is_closed = False
        self._index_inode: int | None = None
        self._unrecorded_fault: str | None = None
        try:
            self._open(check_log)
        except DamagedIndexError:
            if not repair:
                raise
            with suppress(ReindexRunningError), self.unless_reindexing():
                index_repair.repair(self.files, configuration())
            self._unrecorded_fault = None
            self._open(check_log)

    def _open(self, check_log: bool) -> None:
        self.require_sound()  # Without waiting for the lock.
        with durable.locked(self.files.root), self._watching(), ExitStack() as stack:
            self.require_sound()
            if (fault := index_check.absence(self.index_path)) and self._has_been_used():
                raise DamagedIndexError(fault)
            commits = index_check.commits_in_log(self.index_path) if check_log else []
            self._writer, is_new = recovery.open_index(self.index_path, replace_damaged=False)
            stack.callback(self._writer.close)
            has_lost_commits = False
            with suppress(sqlite3.OperationalError):  # On a disk that cannot be written, the rest must still open.
                has_lost_commits = index_check.has_lost_commits(self._writer, commits)
            try:
                if count := self.catch_up(self._writer, is_news=not is_new):
                    log.warning("indexed %d files that the index lacked", count)
            finally:  # Only now, so that those files are routed.
                if has_lost_commits:
                    self.report_damage("its log is garbled", index_repair.LOST_COMMITS)
            self.require_sound()
            with suppress(OSError, sqlite3.Error):
                self.settle(self._writer)
            self._index_inode = self.index_path.stat().st_ino
            stack.pop_all()

    def _has_been_used(self) -> bool:
        """Whether there was an index before. If not, the partition is new."""
        wal = index.companions(self.index_path)[0]
        return wal.exists() or self.files.corrections.exists() or next(self.files.numbers(), None) is not None

    def close(self) -> None:
        self._is_closed = True
        with suppress(IndexError):
            while True:
                self._readers.pop().close()
        with self._writer_lock:
            self._writer.close()

    def keys(self) -> Keys:
        return indexed_keys(self.configuration().settings.extra_query_keys)

    def is_current(self) -> bool:
        """Tell whether the index on the disk is still the one that was opened, and was not removed or replaced."""
        try:
            return self.index_path.stat().st_ino == self._index_inode
        except OSError:
            return False

    def is_writing(self) -> bool:
        """Whether a thread of this process holds `writing`, which `close` would wait for."""
        return self._writer_lock.locked()

    def require_sound(self) -> None:
        """Raise DamagedIndexError while damage that any process has met waits for its repair."""
        if self._unrecorded_fault and self.is_current():
            self.report_damage(self._unrecorded_fault)
        if damage := index_records.damage(self.files.root):
            raise DamagedIndexError(damage.fault, damage.obstacle)
        if self._unrecorded_fault:
            raise DamagedIndexError(self._unrecorded_fault, "the data disk cannot be written")

    def report_damage(self, fault: str, *losses: str) -> None:
        """Take the index out of use, raise the alarm, and have `serve` repair it. `fault` must name no patient."""
        is_replaced = self._index_inode and not self.is_current() and self.index_path.exists()
        if is_replaced or not self.files.objects.exists():  # Or else it is the whole disk that has gone.
            self._unrecorded_fault = None
            return
        try:
            index_repair.report(self.files.root, fault, *losses)
            self._unrecorded_fault = None
        except OSError:
            self._unrecorded_fault = fault

    def check(self, pause: Callable[[], None] = lambda: None) -> str | None:
        """Look for damage in the whole index, and report and return what is found. `pause` is called often."""
        with suppress(OSError):
            (self.files.root / CHECK_WANTED_NAME).unlink()
        if fault := index_check.find_fault(self.index_path, pause):
            self.report_damage(fault)
        return fault

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Turn each error that damage to the index has caused into DamagedIndexError, and report the damage."""
        try:
            yield
        except Exception as error:
            if fault := index_check.proven_by(error):
                self.report_damage(fault)
            elif index_check.is_suspicious(error):
                fault = self._check_soon()
            if fault and not isinstance(error, DamagedIndexError):
                raise DamagedIndexError(fault) from None
            if isinstance(error, sqlite3.OperationalError) and not hasattr(error, "sqlite_errorcode"):
                raise sqlite3.OperationalError("a value in it is not text") from None  # Python's message quotes it.
            raise

    def _check_soon(self) -> str | None:
        """Check a small index now, and leave a large one to `serve`. One that is still to be opened cannot wait."""
        with suppress(OSError, sqlite3.Error):
            if not self._index_inode or self.index_path.stat().st_size <= _CHECKED_AT_ONCE_BYTES:
                return self.check()
            durable.touch(self.files.root / CHECK_WANTED_NAME)
        return None

    def _require_writable(self) -> None:
        """Raise if the index is damaged, closed or replaced.

        The caller holds the lock. What is written to an index that is being replaced would be lost.
        """
        self.require_sound()
        if self._is_closed or not self.is_current():
            raise UnavailableError("the index has just been replaced, or its disk has gone; try again")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A snapshot of the index. Readers and the writer do not wait for each other."""
        with self._watching(), ExitStack() as stack:
            try:
                db = self._readers.pop()
            except IndexError:
                db = self._new_reader()
            stack.callback(db.close)
            db.begin()
            yield db
            if len(self._readers) < _IDLE_READERS and not self._is_closed:
                db.reset()
                stack.pop_all()
                self._readers.append(db)

    def _new_reader(self) -> index.Reader:
        if self.is_current() and (fault := index_check.absence(self.index_path)):
            raise DamagedIndexError(fault)
        return index.connect(self.index_path, index.Reader)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Hold the lock for changing files and index, among all threads and processes. Yields the connection."""
        with self._watching(), self._writer_lock, durable.locked(self.files.root):
            self._require_writable()
            yield self._writer

    @contextmanager
    def changing(self) -> Iterator[sqlite3.Connection]:
        """Hold the write lock and a transaction, which is on the disk when it ends."""
        with self.writing() as db, index.transaction(db):
            yield db

    def unless_reindexing(self) -> AbstractContextManager[None]:
        """Hold the lock that excludes a reindex, or raise ReindexRunningError.

        A reindex holds it, and so does any change that it must not miss: it reads the files long before its tables take
        effect.
        """
        return index_repair.exclusively(self.files)

    def catch_up(self, db: sqlite3.Connection, *, is_news: bool = True) -> int:
        """Index the corrections, and then the files and stub files, after the last that are known.

        Returns the number of files. The caller holds `writing`.
        """
        configuration, listener = self.configuration(), self.listener if is_news else None
        refile.catch_up(db, refile.Headers(self.files, configuration), listener)
        return recovery.catch_up(db, self.files, configuration, listener=listener)

    def follow_journal(self) -> None:
        """Finish a correction whose process died between its file and the index."""
        with self.reading() as db:
            following = journal.path(self.files, correction_table.last(db) + 1)
        with suppress(FileNotFoundError):
            if journal.Correction.decode(following.read_bytes()):
                with self.writing() as db:
                    self.catch_up(db)

    def settle(self, db: sqlite3.Connection) -> None:
        """Have the index agree with the disk about files that were leaving or coming back.

        The caller holds `writing`.
        """
        if copy_table.is_unsettled(db):
            with index.transaction(db):
                copy_table.settle(db, self.files)

    def commit(
        self, draft: durable.Draft, entry: Entry, *, replace: bool, made_from: StoredFile | None = None
    ) -> Outcome:
        """Store a complete draft as a numbered file and index it. When this returns, the outcome is on the disk."""
        draft.sync()
        outcome = self._submit(first := _Commit(draft, entry, replace, made_from))
        if outcome is not Outcome.IDENTICAL or not first.stored:
            return outcome
        # The sender deletes its copy on Success, so ours has to be read before we say that we have it.
        was_missing = self.files.is_missing(first.stored.number)
        if was_missing or not self.files.is_intact(first.stored):
            outcome = self._submit(_Commit(draft, entry, replace, made_from, first.stored, was_missing))
            if outcome in _RENEWALS:
                with suppress(OSError, sqlite3.Error), self.writing() as db:
                    self.settle(db)
        return outcome

    def _submit(self, commit: _Commit) -> Outcome:
        self._waiting.append(commit)
        # Whoever gets the lock commits for all who wait, so concurrent senders share the two syncs.
        with self._writer_lock:
            if commit.result is None:
                self._commit_batch([self._waiting.pop(0) for _ in range(len(self._waiting))])
        if not isinstance(commit.result, Outcome):
            raise commit.result or AssertionError("a commit has no result")
        return commit.result

    def _commit_batch(self, batch: list[_Commit]) -> None:
        results: Sequence[Outcome | BaseException]
        try:
            with self._watching(), durable.locked(self.files.root):
                self._require_writable()
                results = self._write(batch)
        except BaseException as error:
            results = [error] * len(batch)
        for at, commit in enumerate(batch):
            commit.result = results[at]

    def _write(self, batch: list[_Commit]) -> list[Outcome]:
        db = self._writer
        number = totals_table.get(db).last_file
        if self.files.is_taken(number + 1):  # Another process died between its rename and its commit.
            self.catch_up(db)
            number = totals_table.get(db).last_file
        outcomes, placed, configuration = [], [], self.configuration()
        try:
            with index.transaction(db):
                for commit in batch:
                    commit.stored = instance_table.current_file(db, commit.entry.meta.sop_instance_uid)
                    outcomes.append(outcome := _decide(db, self.files, commit, configuration.settings.quota_mb << 20))
                    if outcome in (Outcome.STORED, Outcome.REPLACED, *_RENEWALS):
                        number += 1
                        placed.append(self.files.place(commit.draft, number))
                        entry = hierarchy.add(db, number, commit.entry, configuration.settings)
                        if outcome in _RENEWALS and commit.stored:
                            copy_table.discard(db, commit.stored.number)
                        elif self.listener:
                            self.listener.on_stored(db, number, entry, configuration)
                for directory in {path.parent for path in placed}:
                    durable.sync_directory(directory)
        except BaseException:
            for path in reversed(placed):  # Last first, so that no gap is left if this is cut short.
                with suppress(OSError):
                    path.unlink()
            raise
        return outcomes


def _decide(db: sqlite3.Connection, files: Files, commit: _Commit, quota_bytes: int) -> Outcome:
    stored, original = commit.stored, commit.made_from
    if original and instance_table.current_file(db, original.sop_instance_uid) != original:
        return Outcome.CONFLICT
    if stored and stored.holds(commit.entry.meta):
        if stored != commit.damaged:
            return Outcome.IDENTICAL
        is_recalled = commit.was_missing and not files.is_missing(stored.number)
        return Outcome.ONLINE_AGAIN if is_recalled or copy_table.is_away(db, stored.number) else Outcome.REPAIRED
    if stored and not commit.replace and stored != original:
        return Outcome.CONFLICT
    growth = commit.entry.meta.length - (stored.length if stored else 0)
    if quota_bytes and growth > 0 and totals_table.get(db).bytes + growth > quota_bytes:
        return Outcome.OVER_QUOTA
    return Outcome.REPLACED if stored else Outcome.STORED
