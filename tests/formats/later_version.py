"""`appliance` as a later version might be: with further migrations, and with $LATER_FORMAT as its data format.

It kills itself in the middle of the backfill's batch after file $KILL_AFTER_FILE.
"""

import importlib
import os
import signal
import sys
import time
from pathlib import Path

from appliance.archive.database import index_migrations
from appliance.archive.database.index_migrations import IndexMigration
from appliance.archive.partitions import backfills
from appliance.operator.cli import main
from appliance.operator.table import commands
from appliance.settings import file_migrations
from appliance.settings.data_directory import label
from appliance.settings.data_directory.migrations import Migration


def add_tables(db):
    db.execute("CREATE TABLE messages (id INTEGER PRIMARY KEY, text TEXT NOT NULL)")
    db.execute("CREATE TABLE sizes (file INTEGER PRIMARY KEY, bytes INTEGER NOT NULL, visits INTEGER NOT NULL)")


def rename_column(db):
    db.execute("ALTER TABLE messages RENAME COLUMN text TO body")
    db.execute("UPDATE messages SET body = upper(body)")


def measure_next_file(partition, db, after):
    if not (row := db.execute("SELECT id FROM instances WHERE id > ? ORDER BY id", (after,)).fetchone()):
        return None
    sql = "INSERT INTO sizes VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET visits = visits + 1"
    db.execute(sql, (row[0], partition.files.path(row[0]).stat().st_size))
    if str(after) == os.environ.get("KILL_AFTER_FILE"):
        os.kill(os.getpid(), signal.SIGKILL)
    if Path(os.environ.get("ENDLESS_WHILE", "/nonexistent")).exists():
        time.sleep(0.02)  # Stands for a batch's work in a large archive.
        return after
    return row[0]


def add_senders(tables):
    tables["senders"] = {"1": {"port": 2575}}


def double_ports(tables):
    """Shows if it is applied twice."""
    tables["senders"]["1"]["port"] *= 2


def install(assign, data_format):
    """`assign` is `setattr`, or monkeypatch's."""
    # A module that was first imported after this would keep the later FORMAT_VERSION for all other tests.
    commands()
    importlib.import_module("appliance.archive.volumes.layout")
    more = [IndexMigration(901, add_tables, backed_up=("messages",)), IndexMigration(902, rename_column, format=2)]
    assign(label, "FORMAT_VERSION", data_format)
    assign(index_migrations, "MIGRATIONS", [*index_migrations.MIGRATIONS, *more[:data_format]])
    assign(backfills, "BACKFILLS", backfills.BACKFILLS | {901: measure_next_file})
    more = [Migration(901, add_senders), Migration(902, double_ports, format=2)]
    assign(file_migrations, "MIGRATIONS", [*file_migrations.MIGRATIONS, *more[:data_format]])


if __name__ == "__main__":
    install(setattr, int(os.environ["LATER_FORMAT"]))
    sys.exit(main())
