"""What recurs: polls of worklist sources, and the expiry of old records."""

import math
import time
from datetime import date

from appliance.archive import steps, worklist
from appliance.archive.partition import Partition
from appliance.jobs import poll
from appliance.settings.file import Configuration

_EXPIRE_EVERY_S = 3600


class Chores:
    def __init__(self) -> None:
        self._polled_at: dict[str, float] = {}
        self._expired_at = -math.inf

    def do(self, partition: Partition, configuration: Configuration) -> None:
        now, settings = time.monotonic(), configuration.settings
        for title in (station.ae_title for station in configuration.stations if station.worklist_source):
            if now - self._polled_at.get(title, -math.inf) >= settings.worklist_poll_s:
                self._polled_at[title] = now
                with partition.changing() as db:
                    poll.add(db, title)
        if now - self._expired_at >= _EXPIRE_EVERY_S:
            self._expired_at = now
            with partition.changing() as db:
                worklist.expire(db, date.today(), settings.worklist_keep_days)
                steps.expire(db)
