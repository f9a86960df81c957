"""Read what can still be read of a damaged index, and carry the records that no file holds into its successor."""

import logging
import sqlite3
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from appliance import durable
from appliance.archive.correction_records import journal
from appliance.archive.database import index, index_check, index_rows, later_records
from appliance.archive.database.index_rows import READ_ERRORS, Row, Table
from appliance.archive.database.tables import (
    copy_table,
    damage_table,
    discard_table,
    instance_table,
    totals_table,
    volume_table,
)
from appliance.archive.files import Files
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 500
_LARGEST_KEY = 1 << 40
_MOST_DELETED_FILES = 10_000_000  # After the last that is left. A larger gap in the numbers is garbage.
# The disk decides what is away, the policy looks at everything again, and the rest is dealt with apart.
_NOT_COPIED = (*index.DERIVED_TABLES, "away", "marks", "schema_migrations", "sqlite_sequence")
# What people would miss: its tables, and the table whose counter shows whether there ever was any.
_RECORDS = {
    "jobs": (("jobs",), "jobs"),
    "worklist entries": (("worklist",), "worklist"),
    "performed procedure steps": (("performed_steps",), None),
    "reports of studies' progress": (("study_progress",), None),
    "migration records": (("migrations", "migration_slices", "migration_studies", "migration_patients"), "migrations"),
}
_VOLUME_RECORDS = {
    "copies": "the records of copies on volumes",
    "damage": "the records of damaged copies",
    "discards": "the list of deleted files that are still on volumes",
    "retained_files": "the list of deleted files that volumes have refused to remove",
}
_LOST_ITEMS = "some of its instances were lost with a damaged index; send the study again, and drop this job"
_LOST_MIGRATION = "its records were lost with a damaged index; use `migrator relist`"


class DamagedIndex:
    """The sound rows of an index that may be damaged anywhere, or missing."""

    def __init__(self, db: sqlite3.Connection | None) -> None:
        self.db = db
        self.incomplete: set[str] = set()  # The tables of which `rows` may have missed some.

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator["DamagedIndex"]:
        if index_check.absence(path):
            yield cls(None)
            return
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", isolation_level=None, uri=True)) as db:
            index_rows.tolerate_garbled_text(db)
            # With the first, SQLite opens a file that is cut off, and uses as much of the schema as it can read.
            for pragma in ("writable_schema", "cell_size_check", "query_only"):
                with suppress(*READ_ERRORS):
                    db.execute(f"PRAGMA {pragma} = ON")
            yield cls(db)

    def rows(self, table: Table) -> Iterator[Row]:
        """Every sound row that can be reached. After damage was met, some come twice."""
        last = yield from self._sound_rows(table, ())
        if table.name not in self.incomplete:
            return
        # Past the damage: in both directions from wherever a number can be sought again, and back from the end.
        number = last[0] if last else 0
        while (start := self._next_readable(table, number)) is not None:
            yield from self._sound_rows(table, (start + 1,), backwards=True)
            last = yield from self._sound_rows(table, (start,))
            number = max(last[0], start + 1) if last and isinstance(last[0], int) else start + 1
        yield from self._sound_rows(table, (), backwards=True)

    def _sound_rows(self, table: Table, beyond: Row, *, backwards: bool = False) -> Generator[Row, None, Row]:
        """Yield the sound rows of one scan, and return the last key that it reached."""
        last: Row = ()
        for key, row in self._scan(table, beyond, backwards=backwards):
            last = key
            if table.is_sound(row):
                yield row
            else:
                self.incomplete.add(table.name)
        return last

    def _scan(self, table: Table, beyond: Row, *, backwards: bool = False) -> Iterator[tuple[Row, Row]]:
        """Yield keys and rows up to the table's end or the first damage.

        Near damage it reads single rows, since an error costs a whole step.
        """
        most, passed = _ROWS_AT_ONCE, set[Row]()
        while beyond not in passed:  # Garbled keys can lead in a circle.
            if (rows := self._read(table, beyond, most, backwards)) is None:
                if most == 1:
                    break
                most = 1
                continue
            yield from rows
            if len(rows) < most:
                return
            passed.add(beyond)
            beyond = rows[-1][0]
        self.incomplete.add(table.name)

    def _next_readable(self, table: Table, first: object) -> int | None:
        """Find a key from `first` on beyond which the table can be read again, if its key begins with a number."""
        if not self.db or not isinstance(first, int) or table.columns.get(table.key[0], "INTEGER") != "INTEGER":
            return None
        start = first
        while start < _LARGEST_KEY:
            if (rows := self._read(table, (start,), 1, False)) is not None:
                return start if rows else None
            start += 1 + (start - first) // 16
        return None

    def _read(self, table: Table, beyond: Row, most: int, backwards: bool) -> list[tuple[Row, Row]] | None:
        try:
            return table.read(self.db, beyond, most, backwards=backwards) if self.db else None
        except (*READ_ERRORS, MemoryError):  # A garbled length can ask for gigabytes.
            return None


def mend_journal(damaged: DamagedIndex, fresh: sqlite3.Connection, files: Files) -> None:
    """Write the journal's unreadable records again from the index's copies, before an index is built from it."""
    table = Table.of(fresh, "corrections")
    for row in damaged.rows(table):
        values = dict(zip(table.columns, row, strict=True))
        try:
            journal.read(files, values["number"])
        except ApplianceError:
            durable.make_directory(files.corrections, inside=files.root)
            durable.write_file(journal.path(files, values["number"]), values["record"], drafts=files.incoming)


def carry_over(damaged: DamagedIndex, fresh: sqlite3.Connection, files: Files, *, has_volumes: bool) -> list[str]:
    """Copy the records into an index that was built from the files, and return what may be lost, in words."""
    with index.transaction(fresh):
        for name in index_rows.table_names(fresh):
            if name not in _NOT_COPIED:
                _copy(damaged, fresh, Table.of(fresh, name))
        counted = _keep_counters(damaged, fresh)
        missing = _missing_instances(damaged, fresh)
        _agree_with_files(fresh, files)
        short = _flag_incomplete_jobs(damaged, fresh)
        losses = [f"some of the instances that {short} jobs had still to send"] if short else []
        for what, (tables, counter) in _RECORDS.items():
            was_used = counter is None or counter in counted or "sqlite_sequence" in damaged.incomplete
            if was_used and damaged.incomplete.intersection(tables):
                (kept,) = fresh.execute(f"SELECT count(*) FROM {tables[0]}").fetchone()
                losses.append(f"{what} ({kept or 'none'} kept)")
        if has_volumes:
            losses += [what for table, what in _VOLUME_RECORDS.items() if table in damaged.incomplete]
    if damaged.db:
        damaged.db.text_factory = str
        later_records.salvage(damaged.db, fresh)
    return losses + ([f"{missing} instances whose files are missing or unreadable"] if missing else [])


def _copy(damaged: DamagedIndex, fresh: sqlite3.Connection, table: Table) -> None:
    # The stub files name volumes too, but know nothing of their speed or their scrub.
    verb = "REPLACE" if table.name == "volumes" else "IGNORE"
    sql = f'INSERT OR {verb} INTO "{table.name}" VALUES ({", ".join("?" * len(table.columns))})'
    for row in damaged.rows(table):
        # On the word of a damaged index, no file is removed from the data disk.
        if (table.name, row[0]) != ("discards", volume_table.ONLINE):
            with suppress(sqlite3.IntegrityError):
                fresh.execute(sql, row)


def _keep_counters(damaged: DamagedIndex, fresh: sqlite3.Connection) -> set[str]:
    """See that no job, entry or file gets a number that was used before. Returns the tables that have a counter."""
    for name, last in damaged.rows(Table.of(fresh, "sqlite_sequence")):
        if isinstance(last, int) and last < _LARGEST_KEY:
            (ours,) = fresh.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?", (name,))
            fresh.execute("DELETE FROM sqlite_sequence WHERE name = ?", (name,))
            fresh.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, max(last, *ours)))
    for _, last, *_ in damaged.rows(Table.of(fresh, "totals")):
        if isinstance(last, int) and last <= totals_table.get(fresh).last_file + _MOST_DELETED_FILES:
            totals_table.advance(fresh, last)
    return {name for (name,) in fresh.execute("SELECT name FROM sqlite_sequence WHERE seq")}


def _missing_instances(damaged: DamagedIndex, fresh: sqlite3.Connection) -> int:
    """Log and count the instances that the damaged index listed and the files did not bring back."""
    listed = damaged.rows(Table.of(fresh, "instances"))
    missing = {
        uid
        for number, uid, *_ in listed
        if not instance_table.is_indexed(fresh, number) and not instance_table.current_file(fresh, uid)
    }
    for uid in sorted(missing):
        log.error("instance %s: its file is missing or unreadable, and the repaired index does not list it", uid)
    return len(missing)


def _agree_with_files(fresh: sqlite3.Connection, files: Files) -> None:
    copy_table.drop_orphans(fresh)
    discard_table.spare_recorded_copies(fresh)
    # A sound file fails its check if it is the index's checksum or length that is garbled.
    for number in damage_table.files_on(fresh, volume_table.ONLINE):
        if all(map(files.is_intact, instance_table.files_between(fresh, number, number))):
            damage_table.clear(fresh, number, volume_table.ONLINE)


def _flag_incomplete_jobs(damaged: DamagedIndex, fresh: sqlite3.Connection) -> int:
    """Keep a job that has lost some of its records from ending as done. Returns how many sends lack instances."""
    fresh.execute("DELETE FROM job_items WHERE job NOT IN (SELECT id FROM jobs)")
    is_open = "state IN ('pending', 'failed')"
    short = 0
    if "job_items" in damaged.incomplete:
        short = fresh.execute(
            "INSERT OR IGNORE INTO job_items (job, uid, position, failure) SELECT id, 'unknown', 0, ? FROM jobs j "
            f"WHERE kind = 'send' AND {is_open} AND total - done > (SELECT count(*) FROM job_items WHERE job = j.id)",
            (_LOST_ITEMS,),
        ).rowcount
        fresh.execute(  # A report of commitment takes an instance without an item for one that it has read back.
            "INSERT OR IGNORE INTO job_items (job, uid, position) SELECT j.id, json_extract(r.value, '$[1]'), r.key "
            f"FROM jobs j, json_each(j.detail, '$.references') r WHERE kind = 'report' AND {is_open}"
        )
    if damaged.incomplete.intersection(_RECORDS["migration records"][0]):
        sql = f"UPDATE jobs SET state = 'dropped', reason = ? WHERE kind = 'migrator' AND {is_open}"
        fresh.execute(sql, (_LOST_MIGRATION,))
    return short
