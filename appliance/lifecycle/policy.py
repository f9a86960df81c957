"""The storage policy at work in `serve`: it watches the volumes, copies, frees, deletes, scrubs and compresses.

What is to be done follows from the index each time, so none of it is a job, and a crash forgets nothing.
"""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import Any

from appliance.archive.database.tables import damage_table, stock_table, study_table, volume_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.tiers import copying, erased_lists, freeing, removal, study_states
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.archive.volumes.store import FullError, VolumeError
from appliance.archive.volumes.volume import Volume
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.errors import ApplianceError, CancelledError
from appliance.jobs import queue, recall
from appliance.lifecycle import inventory, originals, retention, upkeep
from appliance.lifecycle.compressor import Compressor, quiet_s
from appliance.lifecycle.scrubber import Scrubber
from appliance.settings.partitions import DEFAULT
from appliance.system.archive_disk import space
from appliance.workers import Worker

log = logging.getLogger(__name__)

MOST_DELETED_UNASKED = 0.02  # Of all studies, in one day. More than that is a wrong clock, or a new rule.
FEW_STUDIES = 20

_DAY_S = 86_400
_ROUND_S = 1
_COPY_TURN_S = 5
_LONGEST_BACKOFF_S = 5
_IN_VAIN_WAIT_S = 60
_IN_VAIN_FACTOR = 100  # A search that finds nothing waits so many times the CPU time that it took.


class StoragePolicy:
    """The background threads that carry out one partition's storage policy."""

    def __init__(self, storage: TieredStorage) -> None:
        self._storage = storage
        self._stopping = threading.Event()
        self._workers: list[Worker] = []
        self._compressing: Worker | None = None
        self.state: dict[str, Any] | None = None  # For the health checks.
        self._present: set[str] = set()
        self._measured: dict[str, date] = {}
        self._circumstances: object = None
        self._free_at = self._retain_at = self._dicomdir_at = self._discard_at = -math.inf
        self._is_freeing = False
        self._retained_under: object = None
        self._cannot_free: str | None = None
        self._cannot_delete: str | None = None

    def start(self) -> None:
        self._workers = [
            self._begin("watching the volumes", self._watch),
            self._begin("the storage policy", self._tend),
            self._begin("the scrub", Scrubber(self._storage, self._stopping, self._tick).scrub_a_while),
        ]

    def stop(self, deadline: float) -> None:
        self._stopping.set()
        for worker in (workers := list(filter(None, (*self._workers, self._compressing)))):
            worker.ask_to_stop()
        for worker in workers:
            worker.wait(deadline)

    def _begin(self, name: str, work: Callable[[], bool]) -> Worker:
        """Start a worker that pauses between calls of `work`, unless that returns that there is more to do."""

        def work_and_pause() -> float:
            return 0 if work() else _ROUND_S + len(self._storage.volumes()) / 20

        worker = Worker(name, work_and_pause, _ROUND_S, longest_backoff_s=_LONGEST_BACKOFF_S)
        worker.start()
        return worker

    def _tick(self) -> None:
        if self._stopping.is_set():
            raise CancelledError

    def _watch(self) -> bool:
        storage, volumes = self._storage, list(self._storage.volumes().values())
        absences = {volume.id: volume.absence() for volume in volumes}
        storage.save_use()
        come = [one for one in volumes if not absences[one.id] and one.id not in self._present]
        self._present = {one for one, absence in absences.items() if not absence}
        for volume in come:
            log.info("volume %s is there", volume.name)
            volume.recover()
        self._note_growth([one for one in volumes if one.id in self._present])
        with storage.partition.reading() as db:
            requests, there = recall.media_requests(db), {one.name for one in volumes if not absences[one.id]}
        # Another volume than the one that was asked for may have a copy too.
        if met := {request.job for request in requests if come or (request.volume in there and not request.archived)}:
            with storage.partition.changing() as db:
                for job in queue.pending_for(db, recall.LANE):
                    if job.id in met:
                        queue.wake(db, job)
        with storage.partition.reading() as db:
            lost, damaged = damage_table.count(db)
            self.state = {
                "volumes": len(volumes),
                "requests": Counter(request.volume for request in requests),
                "archived": sorted({request.volume for request in requests if request.archived} & there),
                "retained": {one.name: text for one in volumes if (text := removal.what_stays([db], one.id))},
                "absent": {
                    one.name: absences[one.id]
                    for one in volumes
                    if absences[one.id] and not one.entry.offline and not one.entry.retired
                },
                "troubles": {
                    one.name: str(one.trouble) for one in volumes if _is_failing(one) and not absences[one.id]
                },
                "obstacles": stock_table.obstacles(db) if volumes else {},
                "cannot_free": self._cannot_free,
                "cannot_delete": self._cannot_delete,
                "lost": lost,
                "damaged": damaged,
            }
        return False

    def _note_growth(self, volumes: list[Volume]) -> None:
        """Record each volume's free space once a day. The partitions share the volumes, so one does it for all."""
        storage, today = self._storage, date.today()
        for volume in volumes if storage.settings_file.partition == DEFAULT else ():
            if self._measured.get(volume.id) != today and (room := volume.space()):
                self._measured[volume.id] = today
                with suppress(OSError):
                    space.note_day(storage.directory.volume_growth(volume.id), today, room.free_mb, room.total_mb)

    def _tend(self) -> bool:
        storage = self._storage
        study_states.notice(storage.partition)
        inventory.follow_policy(storage)
        writable = [volume for volume in storage.volumes().values() if volume.is_writable()]
        self._follow_circumstances(writable)
        self._free()
        self._compress()
        has_more = self._copy()
        self._retain()
        erased_lists.catch_up(storage.online)
        began = time.monotonic()
        is_time = not has_more and began >= self._dicomdir_at
        for volume in (one for one in storage.volumes().values() if one.is_ready()):
            try:
                upkeep.tidy(storage.online, volume, self._tick, with_dicomdir=is_time)
            except VolumeError as error:
                volume.rest(error)
        if is_time:  # A large volume's DICOMDIR takes minutes.
            self._dicomdir_at = began + 10 * (time.monotonic() - began)
        return has_more

    def _follow_circumstances(self, writable: list[Volume]) -> None:
        """Retry what failed when the volumes, the room or the settings have changed, and otherwise once a day."""
        storage = self._storage
        now = (writable, set(self._present), not storage.lack_of_room(), storage.settings, time.time() // _DAY_S)
        if now == self._circumstances:
            return
        self._circumstances, self._free_at = now, -math.inf
        with storage.partition.changing() as db:
            stock_table.retry_obstacles(db)
            volume_table.know(db, ONLINE, "")
        for volume in writable:
            with suppress(VolumeError):
                volume.clear_drafts(self._tick)

    def _copy(self) -> bool:
        storage, until = self._storage, time.monotonic() + _COPY_TURN_S
        while time.monotonic() < until:
            with storage.partition.reading() as db:
                study = stock_table.next_to_copy(db, storage.settings.copy_quiet_s if storage.volumes() else None)
            if study is None:
                return False
            copying.copy_study(storage, study, self._tick)
        return True

    def _free(self) -> None:
        storage, settings = self._storage, self._storage.settings
        low = min(settings.low_water_percent, settings.high_water_percent)
        fill = freeing.fill_percent(storage.online) if storage.volumes() else 0
        self._is_freeing = fill > (low if self._is_freeing else settings.high_water_percent) or fill >= 100
        if not self._is_freeing:
            self._cannot_free = None
        elif time.monotonic() >= self._free_at:
            # While the gate is open, what has just come or was just fetched may stay.
            idle_s = 0 if fill >= 100 else settings.copy_quiet_s
            freed = freeing.free_until(storage, lambda: freeing.is_below(storage.online, low), idle_s, self._tick)
            is_short = not freeing.is_below(storage.online, settings.high_water_percent)
            self._cannot_free = freed.obstacle if is_short else None
            self._free_at = time.monotonic() + (_IN_VAIN_WAIT_S if freed.obstacle and not freed.files else 0)

    def _compress(self) -> None:
        """Keep the compression thread running while there is a rule, and discard the originals that it has replaced.

        They are discarded on this thread, so that none goes while it is being copied.
        """
        if not self._storage.settings_file.current().compression:
            if self._compressing:
                self._compressing.ask_to_stop()
            return
        if not (self._compressing and self._compressing.is_running()):
            self._compressing = self._begin("compression", Compressor(self._storage, self._tick).work)
        if (began := time.monotonic()) >= self._discard_at:
            spent = time.thread_time()
            with suppress(ApplianceError):  # They wait for a reindex to end.
                if not originals.discard(self._storage, self._tick, quiet_s=quiet_s(self._storage.settings)):
                    self._discard_at = began + _IN_VAIN_FACTOR * (time.thread_time() - spent)

    def _retain(self) -> None:
        storage, configuration = self._storage, self._storage.settings_file.current()
        rules = (configuration.settings.retention, configuration.retention_rules, configuration.pins)
        if time.monotonic() < self._retain_at and rules == self._retained_under:
            return
        self._retained_under, refusal = rules, None
        try:
            if configuration.settings.retention:
                expired = retention.expired(storage, time.time(), self._tick)
                with storage.partition.reading() as db:
                    most = max(FEW_STUDIES, MOST_DELETED_UNASKED * study_table.count(db))
                if len({one.study for one in expired}) > most:
                    raise ApplianceError(
                        f"{retention.amount(expired)} have expired at once; check the clock and the rules"
                    )
                for deletion in retention.delete(storage.online, expired, self._tick):
                    log.warning("%s", deletion)
                    AuditLog(storage.directory).record(ITSELF, deletion)
        except UnavailableError:
            raise
        except ApplianceError as error:
            refusal = str(error)
        self._cannot_delete = refusal
        self._retain_at = time.monotonic() + (10 * _IN_VAIN_WAIT_S if refusal else _DAY_S)


def _is_failing(volume: Volume) -> bool:
    """Tell whether a volume has a fault. Being full is no fault while another has room."""
    return volume.trouble is not None and not isinstance(volume.trouble, FullError)
