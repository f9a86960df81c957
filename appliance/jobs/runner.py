"""Start the jobs that are due, each on a thread, within the limits."""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress

from appliance.archive import index
from appliance.archive.online import OnlineVolume, UnavailableError
from appliance.encoding.decoders import Decoders
from appliance.jobs import queue, send
from appliance.jobs.attempt import Attempt, CancelledError
from appliance.jobs.queue import Job, JobState
from appliance.jobs.trip import StoppedError
from appliance.settings.file import SettingsFile
from appliance.settings.values import Settings

log = logging.getLogger(__name__)

_KINDS: Mapping[str, Callable[[Attempt], None]] = {send.KIND: send.run}
_LOOK_EVERY_S = 1


def choose(due: Sequence[Job], running: Collection[Job], down: Collection[str], settings: Settings) -> Iterator[Job]:
    """Stations whose last call failed share half of the associations, so they cannot keep the others waiting."""
    busy, started = Counter(job.station.upper() for job in running), {job.id for job in running}
    for job in sorted(due, key=lambda job: (-job.priority, job.id)):
        station = job.station.upper()
        if busy.total() >= settings.max_associations:
            return
        if job.id in started or busy[station] >= (1 if station in down else settings.jobs_per_station):
            continue
        if station not in down or sum(busy[one] for one in down) < max(settings.max_associations // 2, 1):
            busy[station] += 1
            yield job


class Runner:
    def __init__(self, volume: OnlineVolume, settings: SettingsFile, decoders: Decoders) -> None:
        self._volume, self._settings, self._decoders = volume, settings, decoders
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
        configuration, partition = self._settings.current(), self._volume.partition()
        # Under the lock, a job that has just ended is either still running or no longer due.
        with self._lock, partition.reading() as db:
            due = queue.due(db, configuration.settings, 2 * configuration.settings.jobs_per_station)
            known = [job for job in due if job.kind in _KINDS]  # A later version's jobs wait for it to come back.
            for job in list(choose(known, self._running, self._down, configuration.settings)):
                attempt = Attempt(job, partition, self._decoders, configuration, self._stopping)
                thread = threading.Thread(target=self._work, args=[attempt], name=f"job-{job.id}", daemon=True)
                thread.start()
                self._running[job] = thread

    def _work(self, attempt: Attempt) -> None:
        try:
            self._try(attempt)
        except Exception as error:  # The disk, most likely. Starting again at once would send in a loop.
            log.error("job %d cannot be recorded: %s", attempt.job.id, error)
            self._stopping.wait(attempt.configuration.settings.retry_interval_s)
        finally:
            with self._lock:
                del self._running[attempt.job]
            self._wake.set()

    def _try(self, attempt: Attempt) -> None:
        job, settings = attempt.job, attempt.configuration.settings
        try:
            _KINDS[job.kind](attempt)
        except (StoppedError, CancelledError):
            return attempt.save()
        except Exception as error:
            log.exception("job %d met a fault", job.id)
            attempt.reason = f"a fault on our side ({type(error).__name__})"
        attempt.save()
        with self._lock:
            (self._down.add if attempt.is_station_down else self._down.discard)(job.station.upper())
        with attempt.partition.writing() as db, index.transaction(db):
            ended = queue.conclude(db, job.id, attempt.reason, settings)
            if attempt.is_station_down:
                queue.put_off_station(db, job.station, [job.id, *self.running()], attempt.reason, settings)
        level = logging.INFO if ended.state == JobState.DONE else logging.WARNING
        what = f"job {job.id}, {job.kind} {job.subject} to {job.station}"
        log.log(
            level,
            "%s: %s, %d of %d done%s",
            what,
            ended.state,
            ended.done,
            ended.total,
            ended.reason and f": {ended.reason}",
        )
        return None
