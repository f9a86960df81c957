"""Carry what a later version has put in the index through `reindex`, backups and restores, without reading it."""

import json
import sqlite3
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

from appliance.archive.database import index_migrations

# `reindex` numbers the rows of these tables afresh. Those of the other derived tables keep their primary keys.
_NATURAL_KEYS = {
    "patients": ["patient_id", "attributes"],
    "studies": ["uid", "attributes"],
    "series": ["uid", "attributes"],
}


def replace_table(live: sqlite3.Connection, table: str) -> None:
    """Give a derived table the rows of its namesake in the attached index `fresh`.

    A column that only the live table has keeps its value in each row that is still there.
    """
    known = _columns(live, table, "fresh")
    unknown = ", ".join(f'"{name}"' for name in _columns(live, table) if name not in known)
    primary = live.execute("SELECT name FROM pragma_table_info(?, 'fresh') WHERE pk", (table,)).fetchall()
    key, columns = ", ".join(_NATURAL_KEYS.get(table) or [name for (name,) in primary]), ", ".join(known)
    if unknown:
        live.execute(f"CREATE TEMP TABLE kept AS SELECT {key}, {unknown} FROM main.{table}")
        live.execute(f"CREATE INDEX temp.kept_by_key ON kept ({key})")
    live.execute(f"DELETE FROM main.{table}")
    live.execute(f"INSERT INTO main.{table} ({columns}) SELECT {columns} FROM fresh.{table}")
    if unknown:
        same = f"FROM kept WHERE ({key}) = ({', '.join(f't.{name}' for name in key.split(', '))})"
        live.execute(
            f"UPDATE main.{table} AS t SET ({unknown}) = (SELECT {unknown} {same}) WHERE (SELECT count(*) {same}) = 1"
        )
        live.execute("DROP TABLE kept")


def restart_backfills(live: sqlite3.Connection) -> None:
    """After `reindex`, have a later version work out again what it derives from the files."""
    for number in index_migrations.applied(live).keys() - {one.number for one in index_migrations.MIGRATIONS}:
        index_migrations.set_backfill_position(live, number, 0)


def rows_to_back_up(db: sqlite3.Connection, beside: Collection[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the rows that migrations want backed up, each with its table's name.

    The tables in `beside` are left out. The rows held for a later version's tables are included.
    """
    if not index_migrations.applied(db):
        return
    for table in index_migrations.backed_up_tables(db):
        if table not in beside:
            columns = _columns(db, table)
            yield from ((table, dict(zip(columns, row, strict=True))) for row in db.execute(f'SELECT * FROM "{table}"'))
    yield from ((table, json.loads(row)) for table, row in db.execute("SELECT name, row FROM held_rows"))


def restore_row(db: sqlite3.Connection, table: str, row: Mapping[str, Any]) -> None:
    """Put a backup's row in its table, or hold it until a later version's migration has made that table."""
    if table not in index_migrations.backed_up_tables(db):
        db.execute(
            "INSERT OR IGNORE INTO held_rows (name, row) VALUES (?, ?)", (table, json.dumps(row, sort_keys=True))
        )
    elif known := [name for name in _columns(db, table) if name in row]:
        names, places = ", ".join(f'"{name}"' for name in known), ", ".join("?" * len(known))
        db.execute(f'INSERT OR IGNORE INTO "{table}" ({names}) VALUES ({places})', [row[name] for name in known])


def release_held_rows(db: sqlite3.Connection, table: str) -> None:
    """Move the rows that were held for a table into it, once it has been made."""
    for (row,) in db.execute("DELETE FROM held_rows WHERE name = ? RETURNING row", (table,)).fetchall():
        restore_row(db, table, json.loads(row))


def salvage(damaged: sqlite3.Connection, fresh: sqlite3.Connection) -> None:
    """Hold in a rebuilt index what can still be read of a later version's records."""
    ours = [table for one in index_migrations.MIGRATIONS for table in one.backed_up]
    fresh.execute("SAVEPOINT salvage")
    with suppress(sqlite3.DatabaseError, ValueError):
        for table, row in rows_to_back_up(damaged, beside=ours):
            restore_row(fresh, table, row)
    fresh.execute("RELEASE salvage")


def _columns(db: sqlite3.Connection, table: str, schema: str = "main") -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM pragma_table_info(?, ?)", (table, schema))]
