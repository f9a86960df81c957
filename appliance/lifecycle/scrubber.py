"""Run the scheduled scrub in the background, at a limited rate. After a restart it resumes where it was."""

import math
import threading
import time

from appliance.archive.database.copies import ONLINE
from appliance.archive.files import DamagedFileError
from appliance.archive.partitions.online import MB
from appliance.archive.tiers.library import Library
from appliance.archive.volumes.store import Tick, VolumeError
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.lifecycle import scrub
from appliance.lifecycle.scrub import Held

_TURN_S = 30
_MOST_TRIES = 3


class Scrubber:
    def __init__(self, library: Library, stopping: threading.Event, tick: Tick) -> None:
        self._library, self._stopping, self._tick = library, stopping, tick
        self._paced_until = -math.inf
        self._tries: dict[str, int] = {}  # At the file where each volume's pass stands.

    def take_turns(self) -> bool:
        """Scrub for a while in each place that is due and attached. Return whether any got further."""
        library = self._library
        with library.partition.reading() as db:
            sql = "SELECT id, scrub_after FROM volumes WHERE ?2 AND abs(?1 - scrubbed) >= ?2 * 86400"
            due = db.execute(sql, (time.time(), library.settings.scrub_interval_days)).fetchall()
        return sum(self._turn(place, after) for place, after in due if place == ONLINE or library.is_present(place)) > 0

    def _turn(self, place: str, after: int) -> bool:
        partition, reached, until = self._library.partition, after, time.monotonic() + _TURN_S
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
                db.execute("UPDATE volumes SET scrub_after = ? WHERE id = ?", (reached, place))
            else:
                scrub.note_finished(db, place)
        return True

    def _examine(self, place: str, held: Held) -> bool:
        """Verify one copy, and return False if it is to be tried again.

        A file that a volume keeps refusing counts as damaged, so that it is reported and the pass goes on.
        """
        self._pace()  # For the seek.
        try:
            scrub.examine(self._library, place, held, self._tick, self._pace)
        except VolumeError as error:
            self._tries[place] = self._tries.get(place, 0) + 1 if self._library.is_present(place) else 0
            if self._tries[place] < _MOST_TRIES:
                return False
            self._library.note_damage(held.file, place, DamagedFileError(str(error)))
        self._tries.pop(place, None)
        return True

    def _pace(self) -> None:
        """Wait long enough to keep to `scrub_mb_per_s`. It is called for each chunk that is read."""
        rate = self._library.settings.scrub_mb_per_s * MB
        self._paced_until = max(self._paced_until, time.monotonic() - 1) + CHUNK_BYTES / rate
        self._stopping.wait(max(self._paced_until - time.monotonic(), 0))
        self._tick()
