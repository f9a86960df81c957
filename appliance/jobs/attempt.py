"""The context in which a job runs once: its settings, its station, and the saving of its progress."""

import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.errors import CancelledError
from appliance.jobs import queue
from appliance.jobs.queue import Job, JobState
from appliance.jobs.requesters import WaitingRequesters
from appliance.settings.configuration import Configuration
from appliance.settings.stations import Station, find_destination
from appliance.settings.values import Settings
from appliance.wire.outbound import CallError

_SAVE_EVERY_S = 1


@dataclass
class Attempt:
    """One try at one job. The runner passes it to the function for that kind of job."""

    job: Job
    partition: Partition
    storage: TieredStorage
    configuration: Configuration
    requesters: WaitingRequesters
    stopping: threading.Event
    _unsaved: list[Callable[[sqlite3.Connection], None]] = field(default_factory=list)
    _saved_at: float = field(default_factory=time.monotonic)

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    def station(self) -> Station:
        name = self.job.station
        if not (station := find_destination(self.configuration.stations, name)):
            raise CallError(f"no station {name} has a port to call; add it with `station add AE HOST PORT`")
        return station

    def detail(self) -> Any:
        with self.partition.reading() as db:
            return queue.detail(db, self.job)

    def note(self, change: Callable[..., None], *arguments: object) -> None:
        """Defer `change(db, *arguments)` to the next save. After a crash, at most a second's work is repeated."""
        self._unsaved.append(lambda db: change(db, *arguments))

    def keep_alive(self) -> None:
        """Save the deferred changes if that is due, and then raise CancelledError if the job has been dropped."""
        if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
            self.save()
            with self.partition.reading() as db:
                if queue.get(db, self.job.id).state == JobState.DROPPED:
                    raise CancelledError

    def checkpoint(self) -> None:
        self.keep_alive()
        if self.stopping.is_set():
            raise CancelledError

    def save(self) -> None:
        if self._unsaved:
            with self.saving():
                pass
        self._saved_at = time.monotonic()

    def forget_notes(self) -> None:
        self._unsaved.clear()

    @contextmanager
    def saving(self) -> Iterator[sqlite3.Connection]:
        """Open a write transaction that first applies the changes deferred by `note`."""
        with self.partition.changing() as db:
            for change in self._unsaved:
                change(db)
            yield db
        self._unsaved.clear()
