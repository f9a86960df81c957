"""Apply the compression rules in the background of `serve`: to each new instance soon, and to all once a day."""

import logging
import time
from collections import Counter

from appliance.archive.database.tables import totals_table
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.lifecycle import compression
from appliance.settings.values import Settings

log = logging.getLogger(__name__)

_DAY_S = 86_400
_LONGEST_QUIET_S = 60


def quiet_s(settings: Settings) -> float:
    """Return how long a study must be unused before the originals of its compressed files are discarded.

    Encoding waits half as long after a file arrives, so that the volumes mostly get only the compressed file.
    """
    return min(settings.copy_quiet_s, _LONGEST_QUIET_S)


class Compressor:
    def __init__(self, storage: TieredStorage, tick: Tick) -> None:
        self._storage, self._tick = storage, tick
        self._terms: object = None
        self._reached = 0  # Every file up to this number has had its turn under these terms.

    def work(self) -> bool:
        storage = self._storage
        if self._terms != (terms := self._parameters_now()):
            compression.forget_the_gone(storage.partition)
            self._terms, self._reached = terms, 0
        with storage.partition.reading() as db:
            if (last := totals_table.get(db).last_file) == self._reached:
                return False
        results = Counter[str]()
        for one in compression.due(storage.online, self._tick, after=self._reached):
            if (
                self._terms != self._parameters_now()
                or 0 <= time.time() - one.received_s < quiet_s(storage.settings) / 2
            ):
                self._reached = one.file.number - 1
                break
            results.update(compression.apply(storage, one, self._tick))
            self._reached = one.file.number
        else:
            self._reached = last
        if results:
            log.info("compression: %s", ", ".join(f"{n} {result.replace('_', ' ')}" for result, n in results.items()))
        return False

    def _parameters_now(self) -> object:
        """Return the rules, partition and day. When any of them changes, the pass over the files starts again.

        A new day brings what has grown old enough, was recalled or was postponed.
        """
        return self._storage.settings_file.current().compression, self._storage.partition, time.time() // _DAY_S
