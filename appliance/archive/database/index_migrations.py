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


def script(name: str) -> Callable[[sqlite3.Connection], None]:
    """Return a function that runs one of this package's SQL files within the caller's transaction."""

    def run(db: sqlite3.Connection) -> None:
        statement = ""  # `executescript` would commit first.
        for line in resources.files(__package__).joinpath(name).read_text().splitlines(keepends=True):
            if sqlite3.complete_statement(statement := statement + line):
                db.execute(statement)
                statement = ""
        db.execute(statement)

    return run


MIGRATIONS = [
    # The first release made the tables of 1 to 6 without recording them, so these say IF NOT EXISTS.
    IndexMigration(1, script("schema.sql")),
    IndexMigration(2, script("records.sql")),
    IndexMigration(3, script("tiers.sql")),
    IndexMigration(4, script("corrections.sql")),
    IndexMigration(5, script("migrator.sql")),
    IndexMigration(6, script("compression.sql")),
    IndexMigration(7, script("held_rows.sql")),
    IndexMigration(8, lambda db: None),  # Only a backfill: see partitions/refile_backfill.py.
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
