"""One try at one job: what every kind of job is given, and how it reports."""

import threading
import time
from dataclasses import dataclass, field

from appliance.archive import index
from appliance.archive.partition import Partition
from appliance.encoding.decoders import Decoders
from appliance.jobs import queue
from appliance.jobs.queue import Job, JobState
from appliance.jobs.trip import StoppedError
from appliance.settings.file import Configuration

_SAVE_EVERY_S = 1


class CancelledError(Exception):
    """The operator dropped the job. Whatever is half sent is aborted."""


@dataclass
class Attempt:
    job: Job
    partition: Partition
    decoders: Decoders
    configuration: Configuration
    stopping: threading.Event
    reason: str = ""  # Why some items have to wait for the next attempt.
    is_station_down: bool = False
    _results: dict[str, str | None] = field(default_factory=dict)
    _saved_at: float = field(default_factory=time.monotonic)

    def note(self, uid: str, failure: str | None) -> None:
        self._results[uid] = failure

    def keep_alive(self) -> None:
        """Save what is done, and see whether the job is still wanted. After a crash, at most a second is repeated."""
        if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
            self.save()
            with self.partition.reading() as db:
                if queue.get(db, self.job.id).state != JobState.PENDING:
                    raise CancelledError

    def checkpoint(self) -> None:
        self.keep_alive()
        if self.stopping.is_set():
            raise StoppedError

    def save(self) -> None:
        if self._results:
            with self.partition.writing() as db, index.transaction(db):
                queue.note_items(db, self.job, self._results)
        self._results, self._saved_at = {}, time.monotonic()
