"""The migration job: list the source's studies, then move and verify them on worker threads, newest first."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from datetime import datetime

from appliance import clock
from appliance.archive.database.tables import instance_table, totals_table
from appliance.archive.partitions.online import MB
from appliance.archive.tiers import erased_lists
from appliance.errors import CancelledError
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.migrator import patients, records
from appliance.jobs.migrator.finder import Finder
from appliance.jobs.migrator.listing import Lister, PatientLister
from appliance.jobs.migrator.records import Migration, Study, StudyState
from appliance.jobs.migrator.slices import Found
from appliance.jobs.migrator.transfer import Transfer, UnknownDestinationError, as_caller
from appliance.jobs.queue import Next, Verdict
from appliance.settings.rules.routes import seconds_until_open
from appliance.settings.stations import find_destination
from appliance.wire.conversation import BrokenError
from appliance.wire.outbound import CallError

_RECHECK_S = 10
_TICK_S = 0.25
_WIDEN_AFTER_S = 600
_MAX_FRUITLESS_IN_A_ROW = 50  # Then the fault is hardly with the studies.


def run(attempt: Attempt) -> Verdict:
    with attempt.partition.reading() as db:
        migration = records.of_job(db, attempt.job.id)
    if not migration:  # A job that a later one has replaced is dropped, and then this verdict has no effect.
        cure = f"drop this job and use `migrator start {attempt.job.station}`, which skips what is here"
        return Verdict(Next.FAILED, f"a volume's backup does not hold a migration's progress; {cure}")
    erased_lists.catch_up(attempt.storage.online)
    try:
        return _list(attempt, migration) or _Moves(attempt).run() or _conclude(attempt, migration)
    except UnknownDestinationError as error:
        return Verdict(Next.FAILED, str(error))


def _current(attempt: Attempt) -> Migration:
    with attempt.partition.reading() as db:
        if not (migration := records.of_job(db, attempt.job.id)):  # A later job has taken over.
            raise CancelledError
    return migration


def _hold(attempt: Attempt, *, needs_room: bool) -> Verdict | None:
    """Return a verdict to wait if the migration is paused, outside its hours or short of room. Otherwise None."""
    migration = _current(attempt)
    if migration.paused:
        reason = "it is paused"
    elif seconds_until_open(migration.hours, datetime.now().time()):
        reason = f"it runs {migration.hours}"
    elif needs_room and not migration.destination and (lack := attempt.storage.online.gate() or _over_quota(attempt)):
        reason = f"it waits for room: {lack}"
    else:
        return None
    return Verdict(Next.LATER, reason, _RECHECK_S)


def _over_quota(attempt: Attempt) -> str | None:
    """Return a message if the partition's quota is reached.

    A quota is never quite filled, so it counts as reached once one of the latest instances would not fit again.
    """
    if not (quota_mb := attempt.storage.settings.quota_mb):
        return None
    with attempt.partition.reading() as db:
        needed = totals_table.get(db).bytes + instance_table.largest_recent_length(db)
    return f"quota_mb is {quota_mb}, and that is reached" if needed > quota_mb * MB else None


def _list(attempt: Attempt, migration: Migration) -> Verdict | None:
    job, (first_day, last_day), taken = migration.job, migration.days, 0
    with attempt.partition.reading() as db:
        stack = records.waiting_slices(db, job)
    lister: Lister | None = None

    def take(study: Found) -> None:
        nonlocal taken
        if study.day is None or first_day <= study.day <= last_day:  # The source may ignore the dates.
            attempt.note(records.add_study, migration, study)
            if isinstance(lister, PatientLister):
                attempt.note(patients.add, job, study)
        if (taken := taken + 1) % records.BATCH == 0:
            attempt.save()
        attempt.checkpoint()

    with closing(Finder(attempt.station(), as_caller(attempt.settings), attempt.checkpoint)) as finder:
        while stack:
            if verdict := _hold(attempt, needs_room=False):
                return verdict
            if not lister:
                kind = PatientLister if finder.model().needs_patient else Lister
                lister = kind(finder.ask, migration.root, migration.largest, migration.largest_cut)
            division = lister.examine(part := stack.pop(), take)
            stack += division.parts
            attempt.note(records.replace_slice, job, part, division.parts)
            attempt.note(records.update, job, {"largest": lister.largest, "largest_cut": lister.largest_cut})
            if division.doubt:
                attempt.note(records.add_doubt, job, part, division.doubt, division.is_certain)
            elif not division.parts:
                attempt.note(queue.forgive_tries, job)
            attempt.checkpoint()
    attempt.save()
    return None


class _Moves:
    """One pass over the studies that wait. Only the job's own thread writes the records."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._migration = attempt, _current(attempt)
        with attempt.partition.reading() as db:
            self._studies_by_state = records.count_by_state(db, attempt.job.id)
        self._running: dict[Future[Study], Study] = {}
        self._turned_away: deque[Study] = deque()
        self._parallel = self._migration.parallel
        self._fruitless = 0
        self._verdict: Verdict | None = None
        self._abandoned = threading.Event()
        self._began = self._resized_at = time.monotonic()

    def run(self) -> Verdict | None:
        if verdict := _hold(self._attempt, needs_room=False):
            return verdict
        if not self._studies_by_state[StudyState.WAITING]:
            self._reopen_short()
        transfer, waiting = self._transfer(), self._waiting()
        with ThreadPoolExecutor(self._parallel, f"job-{self._migration.job}") as pool:
            try:
                while True:
                    while len(self._running) < self._parallel and (study := self._next(waiting)):
                        self._running[pool.submit(transfer.settle, study)] = study
                    if not self._running:
                        return self._verdict
                    for future in wait(self._running, _TICK_S, FIRST_COMPLETED).done:
                        self._collect(future)
                    self._attempt.checkpoint()
            finally:
                self._abandoned.set()

    def _transfer(self) -> Transfer:
        attempt, migration, title = self._attempt, self._migration, self._migration.destination
        destination = find_destination(attempt.configuration.stations, title) if title else None
        if title and not destination:
            raise BrokenError(f"no station {title} has a port to call; add it with `station add AE HOST PORT`")
        with attempt.partition.reading() as db:
            uncapped = records.largest_whole_answer(db, migration.job)
        is_capped_silently = max(migration.largest_cut, 1) < migration.largest < uncapped
        silent_cap = migration.largest if is_capped_silently else None
        detail = attempt.detail()
        return Transfer(
            attempt.station(),
            destination,
            attempt.partition,
            attempt.settings,
            silent_cap,
            self._tick,
            with_deleted=bool(detail.get(records.WITH_DELETED)),
            by_series=bool(detail.get(records.BY_SERIES)),
            job=migration.job,
        )

    def _tick(self) -> None:
        if self._abandoned.is_set():
            raise CancelledError

    def _reopen_short(self) -> None:
        while self._studies_by_state[StudyState.SHORT]:
            with self._attempt.saving() as db:
                count = records.reopen_short(db, self._migration)
            self._studies_by_state.update({StudyState.SHORT: -count, StudyState.WAITING: count})
            if not count:
                raise CancelledError  # A later job has taken them.

    def _waiting(self) -> Iterator[Study]:
        last = None
        while True:
            with self._attempt.partition.reading() as db:
                batch = records.studies(db, self._migration.job, StudyState.WAITING, records.BATCH, last)
            if not batch:
                return
            yield from batch
            last = batch[-1]

    def _next(self, waiting: Iterator[Study]) -> Study | None:
        """Return the next study to move, or None.

        Once there is a verdict, the studies that have begun are finished, and no other begins.
        """
        if self._verdict or not (study := self._turned_away.popleft() if self._turned_away else next(waiting, None)):
            return None
        self._verdict = _hold(self._attempt, needs_room=True)
        return None if self._verdict else study

    def _collect(self, future: Future[Study]) -> None:
        before = self._running.pop(future)
        try:
            study = future.result()
        except CallError:
            if self._parallel == 1:
                raise
            self._resize(-1)  # It may allow fewer associations. If it is down, the last worker says so.
            self._turned_away.append(before)
            return
        if time.monotonic() - self._resized_at >= _WIDEN_AFTER_S:
            self._resize(+1)
        self._record(before, study)

    def _resize(self, step: int) -> None:
        self._parallel, self._resized_at = min(self._parallel + step, self._migration.parallel), time.monotonic()

    def _record(self, before: Study, study: Study) -> None:
        attempt, job = self._attempt, self._migration.job
        if study.state != StudyState.SHORT or (study.held or 0) > (before.held or 0):
            self._fruitless = 0
            attempt.note(queue.forgive_tries, job)
        else:
            self._fruitless += 1
        if study.state == StudyState.SHORT and (verdict := _hold(attempt, needs_room=True)):
            self._verdict = verdict  # It keeps its turn, since lack of room may be the cause.
            return
        if self._fruitless >= _MAX_FRUITLESS_IN_A_ROW:
            self._verdict = Verdict(Next.AGAIN, f"{self._fruitless} studies in a row brought nothing: {study.reason}")
        self._studies_by_state.update({StudyState.WAITING: -1, study.state: 1})
        total, worked_s = self._studies_by_state.total(), self._migration.worked_s + time.monotonic() - self._began
        done = total - self._studies_by_state[StudyState.WAITING] - self._studies_by_state[StudyState.SHORT]
        attempt.note(records.save_study, self._migration, study)
        attempt.note(records.update, job, {"worked_s": worked_s})
        attempt.note(queue.set_progress, attempt.job, done, total)


def _conclude(attempt: Attempt, migration: Migration) -> Verdict:
    attempt.save()
    with attempt.partition.reading() as db:
        by_state = records.count_by_state(db, migration.job)
        short = records.studies(db, migration.job, StudyState.SHORT, 1)
    if short:
        counts = f"{by_state[StudyState.SHORT]} of {by_state.total()} studies are short"
        return Verdict(Next.AGAIN, f"{counts}, the newest because {short[0].reason}")
    attempt.note(records.update, migration.job, {"ended": clock.now()})
    return Verdict(Next.DONE, f"see `migrator report {migration.id}`")
