"""The numbered migrations of the index. Each is one transaction, which also records it in `schema_migrations`.

They run when the index is opened, under the partition's lock, so they only change the schema. Work whose length
follows the size of the archive belongs in `partitions.backfills`.
"""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from appliance.settings.data_directory import label
from appliance.settings.data_directory.migrations import Migration, due

_OWN_TABLES = """
CREATE TABLE IF NOT EXISTS schema_migrations (
    number INTEGER PRIMARY KEY,
    format INTEGER NOT NULL,  -- Software that does not know this data format refuses the index.
    backed_up TEXT NOT NULL,  -- The new tables that belong in a volume's backup, with spaces between them.
    backfill_after INTEGER  -- How far its backfill has come; NULL once that has ended.
);
"""


@dataclass(frozen=True)
class IndexMigration(Migration[sqlite3.Connection]):
    """One numbered change to the index's schema.

    `backed_up` names its new tables whose rows the files cannot bring back, so that older versions save them too.
    """

    backed_up: tuple[str, ...] = ()


def script(*owners: str) -> Callable[[sqlite3.Connection], None]:
    """Return a function that runs the `.sql` files of these modules within the caller's transaction.

    A module is given by its path under `appliance`. It is not imported, so it may lie in any layer.
    """

    def run(db: sqlite3.Connection) -> None:
        for owner in owners:
            statement = ""  # `executescript` would commit first.
            for line in resources.files("appliance").joinpath(f"{owner}.sql").read_text().splitlines(keepends=True):
                if sqlite3.complete_statement(statement := statement + line):
                    db.execute(statement)
                    statement = ""
            if statement.strip():
                db.execute(statement)

    return run


def _tables(*names: str) -> list[str]:
    return [f"archive/database/tables/{name}_table" for name in names]


MIGRATIONS = [
    # The first release made the tables of 1 to 6 without recording them, so these say IF NOT EXISTS.
    IndexMigration(1, script(*_tables("totals", "patient", "study", "series", "instance", "version"))),
    IndexMigration(2, script("jobs/queue", "jobs/items", "archive/workflow/worklist", "archive/workflow/steps")),
    IndexMigration(
        3,
        script(
            *_tables("volume", "copy", "damage", "discard", "stock", "mark", "pin", "erased", "sweep"),
            "lifecycle/backup_rows",
        ),
    ),
    IndexMigration(4, script("archive/correction_records/correction_table", *_tables("bin"))),
    IndexMigration(5, script("jobs/migrator/records")),
    IndexMigration(6, script(*_tables("compression"))),
    IndexMigration(7, script("archive/database/later_records")),
    IndexMigration(8, lambda db: None),  # Only a backfill: see partitions/refile_backfill.py.
    IndexMigration(9, script(*_tables("progress")), backed_up=("study_progress",)),
    IndexMigration(10, script("jobs/migrator/patients")),
    IndexMigration(11, script(*_tables("archived", "retained")), backed_up=("retained_files",)),
]


def applied(db: sqlite3.Connection) -> dict[int, int]:
    """The migrations that the index has had, also those of later versions, each with its data format."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'schema_migrations'").fetchone():
        return {}
    return dict(db.execute("SELECT number, format FROM schema_migrations"))


def pending(db: sqlite3.Connection, path: Path) -> list[IndexMigration]:
    """The migrations that are due for the index at `path`. Raises LaterFormatError if this version cannot use it."""
    had = applied(db)
    label.check_format(max(had.values(), default=label.FIRST_FORMAT), path)
    return due(MIGRATIONS, had, next(filter(None, map(label.disk_format, path.parents[:3])), label.FIRST_FORMAT))


def apply(db: sqlite3.Connection, migration: IndexMigration, *, needs_backfill: bool) -> None:
    """Make one migration and record it. The caller holds a transaction."""
    db.execute(_OWN_TABLES)
    row = (migration.number, migration.format, " ".join(migration.backed_up), 0 if needs_backfill else None)
    sql = "INSERT OR IGNORE INTO schema_migrations (number, format, backed_up, backfill_after) VALUES (?, ?, ?, ?)"
    if db.execute(sql, row).rowcount:
        migration.apply(db)


def backed_up_tables(db: sqlite3.Connection) -> list[str]:
    return [table for (names,) in db.execute("SELECT backed_up FROM schema_migrations") for table in names.split()]


def backfill_positions(db: sqlite3.Connection) -> dict[int, int]:
    """Return how far each backfill that has not ended has come, by the number of its migration."""
    sql = "SELECT number, backfill_after FROM schema_migrations WHERE backfill_after IS NOT NULL"
    return dict(db.execute(sql)) if applied(db) else {}


def set_backfill_position(db: sqlite3.Connection, number: int, after: int | None) -> None:
    """Record how far a migration's backfill has come. None says that it has ended."""
    db.execute("UPDATE schema_migrations SET backfill_after = ? WHERE number = ?", (after, number))
