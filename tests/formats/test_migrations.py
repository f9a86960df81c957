"""Migrations are atomic under a kill, wait for their data format, and do not keep senders waiting."""

import gzip
import importlib
import itertools
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from appliance.archive.correction_records import journal, journal_migrations
from appliance.archive.database import index, index_migrations
from appliance.archive.files import Files
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.migrations import Migration
from appliance.settings.file import SettingsFile
from tests.formats import later_version
from tests.support.objects import series
from tests.support.waiting import wait_for

LATER = later_version.__name__
# Does the work in a child for each line of input, and kills that child at the step that the line names.
_KILLER = """
import os, signal, sys
from pathlib import Path
from appliance.archive import index
from appliance.settings import label
from appliance.settings.directory import DataDirectory
from appliance.settings.file import SettingsFile
from tests.formats import later_version

def step(*_):
    global left
    if not (left := left - 1):
        os.kill(os.getpid(), signal.SIGKILL)

def traced(*arguments, real=index.connect):
    (db := real(*arguments)).set_trace_callback(step)
    return db

later_version.install(setattr, 2)
index.connect = traced
for name in ("fsync", "rename"):
    setattr(os, name, lambda *arguments, real=getattr(os, name): (step(), real(*arguments), step()))
for left in map(int, sys.stdin):
    if not (child := os.fork()):
        directory = DataDirectory.open(Path(sys.argv[1]))
        exec(sys.argv[2])
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def killed_at_each_step(archive, work):
    """Yields after each kill, and after the run that ends by itself. Each run starts from the same data."""
    shutil.copytree(archive.data, before := archive.data.with_name("before"))
    command = [sys.executable, "-c", _KILLER, archive.data, work]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as killer:
        for step in itertools.count(1):
            shutil.rmtree(archive.data)
            shutil.copytree(before, archive.data)
            print(step, file=killer.stdin, flush=True)
            code = int(killer.stdout.readline())
            assert code in (0, -signal.SIGKILL)
            yield
            if not code:
                return


def schema(path):
    with closing(sqlite3.connect(path)) as db:
        return sorted(index_migrations.applied(db)), db.execute("SELECT sql FROM sqlite_master ORDER BY 1").fetchall()


def test_a_kill_at_any_statement_leaves_each_index_migration_done_or_not_begun(idle, monkeypatch):
    idle.run("verify")
    later_version.install(monkeypatch.setattr, 2)
    label.raise_disk_format(idle.data / "online", 2)
    path, seen, finished = idle.partition / "index.sqlite", {}, []
    for _ in killed_at_each_step(idle, "index.create(directory.online / 'partitions/default/index.sqlite')"):
        numbers, tables = schema(path)
        assert seen.setdefault(numbers[-1], tables) == tables
        index.create(path).close()
        finished.append(schema(path)[1])
    assert list(seen)[1:] == [901, 902]
    assert finished == [seen[902]] * len(finished)


def test_a_kill_while_a_new_index_is_made_leaves_one_that_opens(idle, monkeypatch):
    later_version.install(monkeypatch.setattr, 2)
    DataDirectory.open(idle.data)
    path, seen = idle.data / "online/index.sqlite", set()
    work = "left = 1 + 9 * (left - 1); index.create(directory.online / 'index.sqlite')"  # Every ninth step.
    for _ in killed_at_each_step(idle, work):
        seen.add(len(schema(path)[0]))
        index.create(path).close()
        assert schema(path)[0][-1] == 902
    assert seen == {0, len(index_migrations.MIGRATIONS)}


def test_a_kill_while_the_format_is_raised_or_the_settings_are_saved_applies_each_migration_once(idle, monkeypatch):
    idle.set(bin_days=5)
    identity, seen = label.read_label(idle.data / "online"), set()
    later_version.install(monkeypatch.setattr, 2)
    work = (
        "directory.raise_format(); label.raise_disk_format(directory.online, 2); "
        "SettingsFile(directory.settings).set('bin_days', 6)"
    )
    for _ in killed_at_each_step(idle, work):
        settings, directory = SettingsFile(idle.data / "settings.json"), DataDirectory.open(idle.data)
        assert (settings.fault(), label.read_label(directory.online)) == (None, identity)
        formats = label.directory_format(idle.data), label.disk_format(directory.online)
        seen.add((*formats, settings.tables()["senders"]["1"]["port"], settings.load().settings.bin_days))
    assert seen == {(1, 1, 2575, 5), (2, 1, 5150, 5), (2, 2, 5150, 5), (2, 2, 5150, 6)}


def test_until_the_format_is_raised_only_additions_are_made_and_todays_code_goes_on(idle, monkeypatch):
    idle.run("demo")
    idle.set(bin_days=4)
    with monkeypatch.context() as patch:
        later_version.install(patch.setattr, 2)
        idle.set(bin_days=5)
        idle.run("verify")
    assert schema(idle.partition / "index.sqlite")[0][-1] == 901
    idle.set(bin_days=6)
    assert idle.run("verify") == {"files": 20, "problems": []}
    assert json.loads((idle.data / "settings.json").read_text())["senders"] == {"1": {"port": 2575}}


def test_a_new_settings_file_records_that_it_needs_no_migration(idle, monkeypatch):
    later_version.install(monkeypatch.setattr, 2)
    idle.set(bin_days=5)
    assert json.loads((idle.data / "settings.json").read_text())["migrations"]["902"] == {"format": 2}


def test_on_a_host_serve_raises_the_format_and_todays_code_then_refuses(idle):
    idle.run("demo")
    idle.start(module=LATER, env={"LATER_FORMAT": "2"})
    wait_for(lambda: schema(idle.partition / "index.sqlite")[0][-1] == 902)
    idle.stop()
    assert label.disk_format(idle.data / "online") == 2
    assert "has data format 2, newer than this version's 1; install a later version" in idle.refuse("status")


def test_a_backfill_lets_senders_in_and_goes_on_after_a_kill(idle, tmp_path):
    idle.run("station", "add", "*", "127.0.0.1")
    idle.run("demo")
    (endless := tmp_path / "endless").touch()
    idle.start(module=LATER, env={"LATER_FORMAT": "1", "ENDLESS_WHILE": str(endless), "KILL_AFTER_FILE": "7"})
    wait_for(lambda: idle.query_index("SELECT 1 FROM sizes WHERE visits > 2"))
    began = time.monotonic()
    idle.store(*series(10))
    assert time.monotonic() - began < 20

    endless.unlink()
    assert idle.process.wait(60) == -signal.SIGKILL
    assert idle.query_index("SELECT max(file), backfill_after FROM sizes, schema_migrations WHERE number = 901") == [
        (7, 7)
    ]
    idle.start(module=LATER, env={"LATER_FORMAT": "1"})
    wait_for(lambda: idle.query_index("SELECT 1 FROM schema_migrations WHERE number = 901 AND backfill_after IS NULL"))
    assert idle.query_index("SELECT file, visits FROM sizes WHERE file > 1") == [(file, 1) for file in range(2, 31)]


def test_an_index_on_a_full_disk_is_served_and_migrated_later(idle, disk, monkeypatch):
    disk.mount()
    idle.set(min_free_mb=1)
    idle.run("demo")
    path, filler = idle.partition / "index.sqlite", disk.point / "filler"
    with closing(index.create(path)):  # As beside a `serve`, which keeps the index's other files.
        with filler.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
            while True:
                os.write(file.fileno(), bytes(1024))
        later_version.install(monkeypatch.setattr, 1)
        assert len(idle.run("study", "list")["studies"]) == 3
        assert 901 not in schema(path)[0]
    filler.unlink()
    idle.run("study", "list")
    assert 901 in schema(path)[0]


def test_a_journal_record_is_migrated_when_it_is_read_and_never_rewritten(idle, monkeypatch):
    idle.run("demo")
    idle.run("patient", "edit", "DEMO-2", "PatientSex=F")
    files = Files(idle.partition)
    stored = journal.path(files, 1).read_bytes()
    steps = [
        Migration(902, lambda record: record.update(who=record["who"].upper())),
        Migration(901, lambda record: record.update(who="someone")),
    ]
    monkeypatch.setattr(journal_migrations, "MIGRATIONS", steps)
    idle.run("reindex")
    assert journal.read(files, 1).who == "SOMEONE"
    assert journal.path(files, 1).read_bytes() == stored


@pytest.mark.parametrize(
    "module",
    ["archive.database.index_migrations", "archive.correction_records.journal_migrations", "settings.file_migrations"],
)
def test_migrations_are_numbered_in_order_and_need_no_unknown_format(module):
    migrations = importlib.import_module(f"appliance.{module}").MIGRATIONS
    assert [one.number for one in migrations] == list(range(1, len(migrations) + 1))
    assert all(one.format <= label.FORMAT_VERSION for one in migrations)


def test_backups_and_new_volumes_state_the_format_of_the_data_and_not_of_the_version(idle, folder, monkeypatch):
    """What a version writes during its trial has to be usable by the one that it may fall back to."""
    idle.run("status")
    monkeypatch.setattr(label, "FORMAT_VERSION", label.FORMAT_VERSION + 1)
    folder.add_to(idle)
    idle.run("volume", "sync", folder.name)
    idle.run("settings", "backup", backup := folder.path.with_name("backup.json"))
    (records,) = folder.paths("RECORDS")
    heads = [backup.read_bytes(), folder.read("label.json"), gzip.decompress(folder.read(records)).splitlines()[0]]
    assert [json.loads(head)["format"] for head in heads] == [label.FORMAT_VERSION - 1] * 3
