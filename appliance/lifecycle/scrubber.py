"""Run the scheduled scrub in the background, at a limited rate. After a restart it resumes where it was."""

import math
import threading
import time

from appliance.archive.database.tables import volume_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError
from appliance.archive.partitions.online import MB
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import ArchivedError, Tick, VolumeError
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.lifecycle import scrub
from appliance.lifecycle.scrub import HeldCopy

_TURN_S = 30
_MOST_TRIES = 3


class Scrubber:
    def __init__(self, storage: TieredStorage, stopping: threading.Event, tick: Tick) -> None:
        self._storage, self._stopping, self._tick = storage, stopping, tick
        self._paced_until = -math.inf
        self._tries: dict[str, int] = {}  # At the file where each volume's pass stands.

    def scrub_a_while(self) -> bool:
        """Scrub for a while in each place that is due and attached. Return whether any got further."""
        storage = self._storage
        with storage.partition.reading() as db:
            due = volume_table.due_for_scrub(db, storage.settings.scrub_interval_days).items()
        return sum(self._turn(place, after) for place, after in due if place == ONLINE or storage.is_present(place)) > 0

    def _turn(self, place: str, after: int) -> bool:
        partition, reached, until = self._storage.partition, after, time.monotonic() + _TURN_S
        with partition.reading() as db:
            some = scrub.held_after(db, place, after)
        for held in some:
            if time.monotonic() > until or not self._examine(place, held):
                break
            reached = held.file.number
        if some and reached == after:
            return False
        with partition.changing() as db:
            if some:
                volume_table.note_scrub_reached(db, place, reached)
            else:
                volume_table.note_scrub_finished(db, place)
        return True

    def _examine(self, place: str, held: HeldCopy) -> bool:
        """Verify one copy, and return False if it is to be tried again.

        A file that a volume keeps refusing counts as damaged, so that it is reported and the pass goes on.
        """
        self._pace()  # For the seek.
        try:
            scrub.examine(self._storage, place, held, self._tick, self._pace)
        except ArchivedError:
            pass  # It is offline.
        except VolumeError as error:
            self._tries[place] = self._tries.get(place, 0) + 1 if self._storage.is_present(place) else 0
            if self._tries[place] < _MOST_TRIES:
                return False
            self._storage.note_damage(held.file, place, DamagedFileError(str(error)))
        self._tries.pop(place, None)
        return True

    def _pace(self) -> None:
        """Wait long enough to keep to `scrub_mb_per_s`. It is called for each chunk that is read."""
        rate = self._storage.settings.scrub_mb_per_s * MB
        self._paced_until = max(self._paced_until, time.monotonic() - 1) + CHUNK_BYTES / rate
        self._stopping.wait(max(self._paced_until - time.monotonic(), 0))
        self._tick()
