"""Check a partition's files (`verify`), and rebuild its index (`reindex`). Both run beside a live service."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from appliance.archive.correction_records import correction_table, journal
from appliance.archive.database import index, later_records
from appliance.archive.database.tables import copy_table, discard_table, instance_table, mark_table, totals_table
from appliance.archive.files import DamagedFileError, Files, StoredFile
from appliance.archive.indexing import index_repair, recovery, refile, stubs
from appliance.archive.partitions import journal_repair
from appliance.archive.partitions.partition import Partition
from appliance.errors import ApplianceError

Progress = Callable[[int, int], None]  # Done, and total.

_STEP = 1000


@dataclass(frozen=True)
class Problem:
    file: str
    sop_instance_uid: str
    problem: str


@dataclass
class Report:
    """The result of `verify` or `reindex`: how many files it saw, and the problems that it found."""

    files: int = 0
    problems: list[Problem] = field(default_factory=list)


def verify(partition: Partition, progress: Progress) -> Report:
    """Check the index, each file against its checksum and its record, and that every file has a record."""
    report, files = Report(), partition.files
    if fault := partition.check():
        return Report(0, [Problem(str(partition.index_path), "", f"the index is damaged: {fault}")])
    with partition.reading() as db:
        last = totals_table.get(db).last_file
    known = bytearray(last + 1)
    for first in range(1, last + 1, _STEP):
        with partition.reading() as db:  # Short snapshots, or the log could not be trimmed for hours.
            records = instance_table.files_between(db, first, min(first + _STEP - 1, last))
        for file in records:
            known[file.number] = True
            report.files += 1
            if (fault := fault_of(files, file)) and (fault := _unless_away(partition, file, fault)):
                report.problems.append(Problem(str(files.path(file.number)), file.sop_instance_uid, fault))
            progress(file.number, last)
    unknown = [files.path(number) for number in files.numbers() if number <= last and not known[number]]
    report.problems += [Problem(str(path), "", "the index does not know this file") for path in unknown]
    report.problems += [*_strangers(files), *_journal_faults(partition)]
    return report


def reindex(partition: Partition, progress: Progress) -> Report:
    """Build a new index beside the one in use, then put its tables in place in one transaction."""
    files, report = partition.files, Report()
    fresh_path = files.root / "rebuild.sqlite"

    def observe(number: int, fault: str | None) -> None:
        report.files += 1
        if fault:
            report.problems.append(Problem(str(files.path(number)), "", fault))
        progress(number, max(number, last))

    with ExitStack() as stack:
        stack.enter_context(partition.unless_reindexing())
        if partition.check():
            last = max(files.numbers(), default=0)
            repaired = index_repair.repair(files, partition.configuration(), observe)
            partition.require_sound()
            losses = repaired.losses if repaired else []
            report.problems += [Problem(str(partition.index_path), "", f"may be lost: {one}") for one in losses]
            report.problems += [*_strangers(files), *_unreadable_records(files, set())]
            return report
        _remove(fresh_path)
        stack.callback(_remove, fresh_path)
        fresh = stack.enter_context(closing(index.create(fresh_path)))
        with partition.reading() as db:
            last = totals_table.get(db).last_file
        _mend_journal(partition)
        with partition.writing():  # A correction whose file is there may still fail.
            refile.catch_up(fresh, refile.Headers(files, partition.configuration()), complain=lambda _: None)
        # Files after `last` may belong to a commit that is still open, so they wait for the lock.
        recovery.catch_up(fresh, files, partition.configuration(), up_to=last, observer=observe)
        with partition.writing() as live:
            refile.catch_up(fresh, refile.Headers(files, partition.configuration()), complain=lambda _: None)
            recovery.catch_up(fresh, files, partition.configuration(), observer=observe)
            report.problems += _replace_tables(live, fresh_path, files)
    report.problems += [*_strangers(files), *_journal_faults(partition)]
    return report


def _journal_faults(partition: Partition) -> Iterator[Problem]:
    with partition.reading() as db:
        known = correction_table.numbers(db)
    yield from _unreadable_records(partition.files, known)


def _unreadable_records(files: Files, known: set[int]) -> Iterator[Problem]:
    for number in sorted(known.union(journal.numbers(files))):
        try:
            journal.read(files, number)
        except ApplianceError as error:
            yield Problem(str(journal.path(files, number)), "", str(error))


def _mend_journal(partition: Partition) -> None:
    """Rewrite damaged journal records from the index's copies, before that index is replaced."""
    with suppress(sqlite3.Error, ApplianceError):
        journal_repair.rewrite_damaged_files(partition)


def _replace_tables(live: sqlite3.Connection, fresh_path: Path, files: Files) -> list[Problem]:
    with index.fresh_attached(live, fresh_path), index.transaction(live):
        last, lost = totals_table.get(live).last_file, instance_table.missing_from_fresh(live)
        copy_table.take_from_fresh(live)
        for table in index.DERIVED_TABLES:
            later_records.replace_table(live, table)
        later_records.restart_backfills(live)
        # A lost file's number is not used again, so that the file can be restored from a backup.
        totals_table.advance(live, last)
        discard_table.take_from_fresh(live)
        copy_table.drop_orphans(live)
        copy_table.settle(live, files)
        mark_table.clear(live)  # The policy looks at everything again.
    return [Problem(str(files.path(number)), uid, "lost, and no longer in the index") for number, uid in lost.items()]


def _remove(path: Path) -> None:
    for file in index.companions(path):
        file.unlink(missing_ok=True)


def _strangers(files: Files) -> Iterator[Problem]:
    return (Problem(str(path), "", "this is not one of the archive's files") for path in files.strangers())


def _unless_away(partition: Partition, file: StoredFile, fault: str) -> str | None:
    with partition.reading() as db:
        if not copy_table.is_away(db, file.number):
            return fault if instance_table.is_indexed(db, file.number) else None
        if not any(copy.is_sound for copy in copy_table.of_file(db, file.number)):
            return "no good copy is left"
    return None if stubs.read_if_sound(partition.files.stub(file.number)) else "its stub file is damaged or missing"


def fault_of(files: Files, file: StoredFile, tick: Callable[[], None] = lambda: None) -> str | None:
    """Return what `Files.check_on_disk` finds wrong with a file's online copy, or None."""
    try:
        files.check_on_disk(file, tick)
    except DamagedFileError as error:
        return error.fault
    return None
