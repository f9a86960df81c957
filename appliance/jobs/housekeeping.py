"""A partition's periodic tasks: polling worklist sources, checking the journal, expiring records, emptying the bin."""

import logging
from datetime import date
from functools import partial

from appliance.archive.correction_records import correction_table
from appliance.archive.correction_records.journal import Action
from appliance.archive.corrections.editor import CorrectionEditor
from appliance.archive.corrections.journal_copies import check_journal
from appliance.archive.partitions import journal_repair
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.workflow import steps, worklist
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.jobs.kinds import poll
from appliance.settings.configuration import Configuration
from appliance.workers import PeriodicTask

log = logging.getLogger(__name__)

_HOUR_S = 3600
_CHECK_JOURNAL_EVERY_S = 10
_BIN_DAYS = "bin_days"
_ALL = -1  # As a limit in SQL.


class Housekeeping:
    """The periodic tasks of one partition. Each fails and is retried without affecting the others."""

    def __init__(self) -> None:
        self.correction_faults: list[str] | None = None  # The corrections that are not in effect, once that is known.
        self._polls: dict[str, PeriodicTask] = {}
        self._journal = PeriodicTask("following the journal of corrections")
        self._journal_repair = PeriodicTask("repairing the journal of corrections")
        self._journal_check = PeriodicTask("checking the journal of corrections")
        self._worklist = PeriodicTask("the expiry of worklist entries")
        self._steps = PeriodicTask("the expiry of performed steps")
        self._bin = PeriodicTask("emptying the bin")

    def do(self, storage: TieredStorage, configuration: Configuration) -> None:
        """Run the tasks that are due. It does not raise: `faults` tells of those that fail."""
        settings = configuration.settings
        sources = [station.ae_title for station in configuration.stations if station.worklist_source]
        self._polls = {title: self._polls.get(title) or PeriodicTask(f"polling {title}") for title in sources}
        for title, task in self._polls.items():
            task.run_if_due(partial(_poll, storage.online, title), every_s=settings.worklist_poll_s)
        self._journal.run_if_due(lambda: storage.partition.follow_journal())
        self._journal_repair.run_if_due(
            lambda: journal_repair.rewrite_damaged_files(storage.partition), every_s=_HOUR_S
        )
        self._journal_check.run_if_due(partial(self._check_journal, storage), every_s=_CHECK_JOURNAL_EVERY_S)
        self._worklist.run_if_due(
            partial(_expire_worklist, storage.online), every_s=_HOUR_S, under=settings.worklist_keep_days
        )
        self._steps.run_if_due(partial(_expire_steps, storage.online), every_s=_HOUR_S)
        self._bin.run_if_due(partial(_empty_bin, storage), every_s=_HOUR_S, under=settings.bin_days)

    def faults(self) -> dict[str, str]:
        """Return the error of each failing task, by the task's name."""
        journal = (self._journal, self._journal_repair, self._journal_check)
        tasks = (*self._polls.values(), *journal, self._worklist, self._steps, self._bin)
        return {task.name: fault for task in tasks if (fault := task.fault)}

    def _check_journal(self, storage: TieredStorage) -> None:
        self.correction_faults = check_journal(storage)


def _poll(online: OnlineVolume, title: str) -> None:
    with online.partition().changing() as db:
        poll.add(db, title)


def _expire_worklist(online: OnlineVolume) -> None:
    with online.partition().changing() as db:
        worklist.expire(db, date.today(), online.settings.worklist_keep_days)


def _expire_steps(online: OnlineVolume) -> None:
    with online.partition().changing() as db:
        steps.expire(db)


def _empty_bin(storage: TieredStorage) -> None:
    partition = storage.partition
    with partition.reading() as db:
        before = correction_table.last(db)
    try:
        CorrectionEditor(storage, ITSELF, _BIN_DAYS).empty_bin(storage.settings.bin_days)
    finally:  # The journal says what has gone, also if that failed half way.
        with partition.reading() as db:
            made = [one.correction for one in correction_table.after(db, before, _ALL)]
            purges = [one for one in made if (one.action, one.what) == (Action.PURGE, _BIN_DAYS)]
            gone = [known for one in purges if (known := correction_table.with_id(db, one.concerns))]
        for known in gone:
            what = f"deletion {known.number} has left the bin: study {known.correction.studies[0]}"
            log.warning("%s", what)
            AuditLog(storage.directory).record(ITSELF, f"{_BIN_DAYS} of {storage.settings.ae_title}: {what}")
