"""Start the jobs that are due, each on a thread, within the limits on associations and on jobs for each station."""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.errors import CancelledError
from appliance.jobs import queue
from appliance.jobs.attempt import Attempt
from appliance.jobs.housekeeping import Housekeeping
from appliance.jobs.kinds import (
    changes,
    delete_committed,
    forward,
    migrate,
    notify,
    poll,
    prefetch,
    remote,
    report,
    send,
)
from appliance.jobs.migrator import migration
from appliance.jobs.queue import Job, JobState, Kind, Next, Verdict
from appliance.jobs.requesters import WaitingRequesters
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError
from appliance.wire.outbound import CallError
from appliance.workers import Worker

log = logging.getLogger(__name__)

_KINDS: Mapping[str, Callable[[Attempt], Verdict]] = {
    Kind.SEND: send.run,
    Kind.REPORT: report.run,
    Kind.STEP: forward.run,
    Kind.STEP_EVENT: forward.run_notification,
    Kind.CONTENT: notify.run_content,
    Kind.AVAILABILITY: notify.run_availability,
    Kind.CHANGE: changes.run,
    Kind.PREFETCH: prefetch.run,
    Kind.POLL: poll.run,
    Kind.PULL: remote.run_pull,
    Kind.RECALL: migrate.run_recall,
    Kind.RELEASE: migrate.run_release,
    Kind.DELETE_COMMITTED: delete_committed.run,
    Kind.MIGRATOR: migration.run,
}
_POLL_S = 0.5
_MOST_IDLE_TURNS = 5  # Attempts in a row that get no further and leave their job due. Then one counts as a try.
_FORESEEN = (OSError, sqlite3.OperationalError)  # The disk, most likely.


def choose(due: Sequence[Job], running: Collection[Job], down: Collection[str], settings: Settings) -> Iterator[Job]:
    """Yield the due jobs that may start now, highest priority first.

    Stations whose last call failed share half of the associations, so they cannot keep the others waiting.
    """
    busy, started = Counter(map(_lane, running)), {job.id for job in running}
    for job in sorted(due, key=lambda job: (-job.priority, job.id)):
        lane = _lane(job)
        if busy.total() >= settings.max_associations:
            return
        if job.id in started or busy[lane] >= (1 if lane in down else settings.jobs_per_station):
            continue
        if lane not in down or sum(busy[one] for one in down) < max(settings.max_associations // 2, 1):
            busy[lane] += 1
            yield job


def _lane(job: Job) -> str:
    """Return the key under which a job counts against `jobs_per_station`.

    A station's reports are counted apart: it may be holding an association open for them.
    """
    return job.station.upper() + ("\\reports" if job.kind == Kind.REPORT else "")


class Runner:
    """Runs one partition's queued jobs and periodic tasks on background threads."""

    def __init__(self, storage: TieredStorage) -> None:
        self._storage = storage
        self.requesters = WaitingRequesters()
        self._housekeeping = Housekeeping()
        self._idle_turns = Counter[int]()
        self._running: dict[Job, threading.Thread] = {}
        self._down: set[str] = set()
        self._lock = threading.Lock()
        self._starter = Worker("starting jobs", self._start_due, _POLL_S)
        # The periodic tasks have their own thread, since emptying a large bin takes minutes.
        self._housekeeper = Worker("housekeeping", self._do_housekeeping, _POLL_S)
        self._stopping = self._starter.stopping

    def start(self) -> None:
        self._starter.start()
        self._housekeeper.start()

    def faults(self) -> dict[str, str]:
        """Return the error of each failing periodic task, by the task's name."""
        own = (self._starter.task, self._housekeeper.task)
        return self._housekeeping.faults() | {task.name: fault for task in own if (fault := task.fault)}

    def correction_faults(self) -> list[str] | None:
        """The corrections that are not in effect. None until the journal has been checked."""
        return self._housekeeping.correction_faults

    def running(self) -> list[int]:
        return [job.id for job in list(self._running)]

    def ask_to_stop(self) -> None:
        """Signal the threads to stop, without waiting.

        Each job finishes the instance in flight, and is pending at the next start.
        """
        self._starter.ask_to_stop()
        self._housekeeper.ask_to_stop()

    def wait(self, deadline: float) -> None:
        for thread in list(self._running.values()):
            thread.join(max(deadline - time.monotonic(), 0))

    def _do_housekeeping(self) -> None:
        self._housekeeping.do(self._storage, self._storage.settings_file.current())

    def _start_due(self) -> None:
        configuration, partition = self._storage.settings_file.current(), self._storage.partition
        self.requesters.jobs()  # Lets go of the associations that have ended.
        # Under the lock, a job that has just ended is either still running or no longer due.
        with self._lock, partition.reading() as db:
            due = queue.due(db, 4 * configuration.settings.jobs_per_station)
            for job in list(choose(due, self._running, self._down, configuration.settings)):
                attempt = Attempt(job, partition, self._storage, configuration, self.requesters, self._stopping)
                thread = threading.Thread(target=self._work, args=[attempt], name=f"job-{job.id}", daemon=True)
                thread.start()
                self._running[job] = thread

    def _work(self, attempt: Attempt) -> None:
        try:
            self._try(attempt)
        except UnavailableError:  # No job starts until the index is back, and then this one is tried again.
            self._stopping.wait(_POLL_S)
        except Exception as error:  # Starting again at once would send in a loop.
            log.error("job %d cannot be recorded: %s", attempt.job.id, _fault_of(attempt.job, error).reason)
            self._stopping.wait(attempt.configuration.settings.retry_interval_s)
        finally:
            with self._lock:
                del self._running[attempt.job]
            self._starter.woken.set()

    def _try(self, attempt: Attempt) -> None:
        job = attempt.job
        try:
            verdict = _KINDS[job.kind](attempt)
        except CancelledError:
            if self._stopping.is_set():
                attempt.save()
            else:  # If it was dropped, as is usual, this verdict changes nothing.
                self._conclude(attempt, Verdict(Next.FAILED, "the records that it works from are gone; drop it"))
            return
        except CallError as error:
            verdict = Verdict(Next.AGAIN if isinstance(error, BrokenError) else Next.STATION_DOWN, str(error))
        except UnavailableError:
            raise
        except Exception as error:
            verdict = _fault_of(job, error)
        if verdict.next is not Next.LATER:
            with self._lock:
                (self._down.add if verdict.next is Next.STATION_DOWN else self._down.discard)(_lane(job))
        try:
            self._conclude(attempt, verdict)
        except (UnavailableError, *_FORESEEN):
            raise
        except Exception as error:  # In what the job has noted. Without that, the try can still be counted.
            attempt.forget_notes()
            self._conclude(attempt, _fault_of(job, error))

    def _conclude(self, attempt: Attempt, verdict: Verdict) -> None:
        job, settings = attempt.job, attempt.settings
        with attempt.saving() as db:
            ended = queue.conclude(db, job.id, verdict, settings)
            if verdict.next is Next.STATION_DOWN:
                spared = [job.id, *self.running(), *self.requesters.jobs()]
                queue.put_off_station(db, job.station, spared, verdict.reason, settings)
            turns = self._idle_turns.pop(job.id, 0) + 1
            if (ended.done, ended.total) == (job.done, job.total) and queue.is_due(db, job.id):
                if turns < _MOST_IDLE_TURNS:
                    self._idle_turns[job.id] = turns
                else:
                    ended = queue.conclude(db, job.id, verdict := Verdict(Next.AGAIN, "it gets no further"), settings)
        _log_end(job, ended, verdict)


def _fault_of(job: Job, error: Exception) -> Verdict:
    """The verdict on a job that has raised. Call it while the exception is being handled."""
    if isinstance(error, _FORESEEN):
        return Verdict(Next.AGAIN, f"a fault on our side: {getattr(error, 'strerror', None) or error}")
    log.exception("job %d met a fault of ours", job.id)
    return Verdict(Next.AGAIN, f"a fault on our side ({type(error).__name__})")


def _log_end(before: Job, after: Job, verdict: Verdict) -> None:
    """Log the outcome of an attempt, unless it recurs unchanged and would fill the log."""
    is_news = (after.state, after.reason) != (before.state, before.reason)
    if (
        is_news
        and after.state != JobState.DROPPED
        and verdict.next is not Next.LATER
        and (after.kind, after.state) != (Kind.POLL, JobState.DONE)
    ):
        level = logging.INFO if verdict.next is Next.DONE and after.state != JobState.FAILED else logging.WARNING
        what = f"job {after.id}, {after.kind} {after.subject}, station {after.station}"
        log.log(level, "%s: %s%s", what, after.state, after.reason and f": {after.reason}")
