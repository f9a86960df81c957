"""Start the jobs that are due, each on a thread, within the limits."""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress

from appliance.archive.online import UnavailableError
from appliance.archive.tiers.library import Library
from appliance.jobs import changes, forward, migrate, notify, poll, prefetch, queue, remote, report, send
from appliance.jobs.attempt import Attempt, CancelledError
from appliance.jobs.chores import Chores
from appliance.jobs.lines import OpenLines
from appliance.jobs.migrator import migration
from appliance.jobs.queue import Job, JobState, Kind, Next, Verdict
from appliance.jobs.trip import StoppedError
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError
from appliance.wire.outbound import CallError

log = logging.getLogger(__name__)

_KINDS: Mapping[str, Callable[[Attempt], Verdict]] = {
    Kind.SEND: send.run,
    Kind.REPORT: report.run,
    Kind.STEP: forward.run,
    Kind.CONTENT: notify.run_content,
    Kind.AVAILABILITY: notify.run_availability,
    Kind.CHANGE: changes.run,
    Kind.PREFETCH: prefetch.run,
    Kind.POLL: poll.run,
    Kind.PULL: remote.run_pull,
    Kind.RECALL: migrate.run_recall,
    Kind.RELEASE: migrate.run_release,
    Kind.MIGRATOR: migration.run,
}
_LOOK_EVERY_S = 0.5
_FORESEEN = (UnavailableError, OSError, sqlite3.OperationalError)  # The disk, most likely.


def choose(due: Sequence[Job], running: Collection[Job], down: Collection[str], settings: Settings) -> Iterator[Job]:
    """Stations whose last call failed share half of the associations, so they cannot keep the others waiting."""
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
    """A station's reports are counted apart: it may be holding an association open for them."""
    return job.station.upper() + ("\\reports" if job.kind == Kind.REPORT else "")


class Runner:
    def __init__(self, library: Library) -> None:
        self._library = library
        self.lines = OpenLines()
        self._chores = Chores()
        self._running: dict[Job, threading.Thread] = {}
        self._down: set[str] = set()
        self._lock = threading.Lock()
        self._wake, self._stopping = threading.Event(), threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._schedule, name="queue", daemon=True).start()

    def running(self) -> list[int]:
        return [job.id for job in list(self._running)]

    def ask_to_stop(self) -> None:
        """Each job finishes the instance in flight, and is pending at the next start."""
        self._stopping.set()
        self._wake.set()

    def wait(self, deadline: float) -> None:
        for thread in list(self._running.values()):
            thread.join(max(deadline - time.monotonic(), 0))

    def _schedule(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                with suppress(UnavailableError, sqlite3.Error):  # The gate reports that.
                    self._start_due()
            except Exception:
                log.exception("the queue met a fault of ours")
            self._wake.wait(_LOOK_EVERY_S)

    def _start_due(self) -> None:
        configuration, partition = self._library.settings_file.current(), self._library.partition
        self._chores.do(self._library, configuration)
        self.lines.jobs()  # Lets go of the associations that have ended.
        # Under the lock, a job that has just ended is either still running or no longer due.
        with self._lock, partition.reading() as db:
            due = queue.due(db, 4 * configuration.settings.jobs_per_station)
            known = [job for job in due if job.kind in _KINDS]  # A later version's jobs wait for it to come back.
            for job in list(choose(known, self._running, self._down, configuration.settings)):
                attempt = Attempt(job, partition, self._library, configuration, self.lines, self._stopping)
                thread = threading.Thread(target=self._work, args=[attempt], name=f"job-{job.id}", daemon=True)
                thread.start()
                self._running[job] = thread

    def _work(self, attempt: Attempt) -> None:
        try:
            self._try(attempt)
        except Exception as error:  # Starting again at once would send in a loop.
            if isinstance(error, _FORESEEN):
                log.error("job %d cannot be recorded: %s", attempt.job.id, error)
            else:
                log.exception("job %d cannot be recorded", attempt.job.id)
            self._stopping.wait(attempt.configuration.settings.retry_interval_s)
        finally:
            with self._lock:
                del self._running[attempt.job]
            self._wake.set()

    def _try(self, attempt: Attempt) -> None:
        job, settings = attempt.job, attempt.settings
        try:
            verdict = _KINDS[job.kind](attempt)
        except (StoppedError, CancelledError):
            attempt.save()
            return
        except CallError as error:
            verdict = Verdict(Next.AGAIN if isinstance(error, BrokenError) else Next.STATION_DOWN, str(error))
        except _FORESEEN as error:
            verdict = Verdict(Next.AGAIN, f"a fault on our side: {getattr(error, 'strerror', None) or error}")
        except Exception as error:
            log.exception("job %d met a fault of ours", job.id)
            verdict = Verdict(Next.AGAIN, f"a fault on our side ({type(error).__name__})")
        if verdict.next is not Next.LATER:
            with self._lock:
                (self._down.add if verdict.next is Next.STATION_DOWN else self._down.discard)(_lane(job))
        with attempt.saving() as db:
            ended = queue.conclude(db, job.id, verdict, settings)
            if verdict.next is Next.STATION_DOWN:
                spared = [job.id, *self.running(), *self.lines.jobs()]
                queue.put_off_station(db, job.station, spared, verdict.reason, settings)
        _log_end(job, ended, verdict)


def _log_end(before: Job, after: Job, verdict: Verdict) -> None:
    """Not what recurs unchanged, which would fill the log."""
    is_news = (after.state, after.reason) != (before.state, before.reason)
    if is_news and verdict.next is not Next.LATER and (after.kind, after.state) != (Kind.POLL, JobState.DONE):
        level = logging.INFO if verdict.next is Next.DONE and after.state != JobState.FAILED else logging.WARNING
        what = f"job {after.id}, {after.kind} {after.subject}, station {after.station}"
        log.log(level, "%s: %s%s", what, after.state, after.reason and f": {after.reason}")
