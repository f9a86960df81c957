"""What a later version has stored is kept and not misread, or else refused and left untouched."""

import gzip
import json

import pytest

from appliance.archive.database.index import DERIVED_TABLES
from appliance.encoding.dataset import part10
from tests.formats import later_version
from tests.support.jobs import fill_queue, reaches, send
from tests.support.objects import series
from tests.support.volumes import assert_comes_back, migrate, uid_of

REFUSAL = "has data format 2, newer than this version's 1; install a later version"


def contents(folder, pattern):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def edit_settings(archive, change):
    tables = json.loads((path := archive.data / "settings.json").read_text())
    change(tables)
    path.write_text(json.dumps(tables))


def test_an_index_that_needs_a_later_version_closes_the_gate_and_stays_as_it_is(idle):
    idle.run("demo")
    idle.query_index("INSERT INTO schema_migrations VALUES (902, 2, '', NULL)")
    before = contents(idle.partition, "*.sqlite")
    for command in ("verify", "reindex", "study list"):
        assert REFUSAL in idle.refuse(*command.split())
    idle.start().wait_for_log(f"the gate is closed.*{REFUSAL}")
    idle.stop()
    assert contents(idle.partition, "*.sqlite") == before


def test_settings_that_need_a_later_version_are_neither_used_nor_replaced(idle, tmp_path):
    idle.set(bin_days=5)
    idle.run("settings", "backup", sound := tmp_path / "sound.json")
    edit_settings(idle, lambda tables: tables.update(migrations={"902": {"format": 2}}))
    before = contents(idle.data, "settings.json*")
    for command in (
        ["settings"],
        ["set", "bin_days", 6],
        ["serve", "--bind", "127.0.0.1", "--port", 0],
        ["settings", "repair", "--confirm", "repair"],
        ["settings", "restore", sound, "--confirm", "restore"],
    ):
        assert REFUSAL in idle.refuse(*command)
    assert contents(idle.data, "settings.json*") == before


@pytest.mark.parametrize("later", [{"format": 2}, {"tables": {"migrations": {"902": {"format": 2}}}}])
def test_a_settings_backup_that_needs_a_later_version_is_refused(idle, tmp_path, later):
    idle.run("settings", "backup", path := tmp_path / "backup.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | later))
    assert REFUSAL in idle.refuse("settings", "restore", path, "--confirm", "restore")


def test_unknown_settings_survive_edits_a_backup_and_its_restore(idle, successor, folder, tmp_path):
    def add_unknown(tables):
        tables["senders"] = {"1": {"later": "table"}}
        tables["settings"]["99"] = {"name": "hl7_port", "value": 2575, "later": "row"}
        for table in ("stations", "routes", "volumes", "partitions", "pins"):
            next(iter(tables[table].values()))["later"] = table

    def unknown(archive):
        tables = json.loads((archive.data / "settings.json").read_text())
        return {row["later"] for name, rows in tables.items() for row in rows.values() if "later" in row}

    study = idle.run("demo")["studies"][0]["study_uid"]
    folder.add_to(idle)
    for words in (
        "set bin_days 5",
        "partition add B",
        "station add A 127.0.0.1 1",
        "route add A",
        f"study pin {study}",
    ):
        idle.run(*words.split())
    edit_settings(idle, add_unknown)
    everything = unknown(idle)
    for words in (
        "set bin_days 6",
        "station edit A --implicit-only",
        "route add A --when Modality=CT",
        "volume retire NEAR",
    ):
        idle.run(*words.split())
    idle.run("settings", "backup", backup := tmp_path / "backup.json")
    for archive in (idle, successor):
        archive.run("settings", "restore", backup, "--confirm", "restore")
        assert unknown(archive) == everything


def test_unknown_tables_and_columns_survive_stores_corrections_and_reindex(archive, monkeypatch):
    with monkeypatch.context() as patch:
        later_version.install(patch.setattr, 1)
        archive.run("verify")
    archive.query_index("INSERT INTO messages VALUES (1, 'ADT')")
    archive.query_index("UPDATE schema_migrations SET backfill_after = NULL")
    tables = [name for (name,) in archive.query_index("SELECT name FROM pragma_table_list WHERE type = 'table'")]
    for table in tables:
        if not table.startswith("sqlite_"):
            archive.query_index(f"ALTER TABLE {table} ADD COLUMN later TEXT")
    edited, deleted, plain = (archive.store(*series(2, PatientID=name)) for name in "ABC")
    archive.run("study", "edit", uid_of(edited), "StudyID=7")
    archive.run("study", "delete", uid_of(deleted))
    renumbered = {"patients": "patient_id", "studies": "uid", "series": "uid", "instances": "uid"}
    for table in DERIVED_TABLES:
        archive.query_index(f"UPDATE {table} SET later = {renumbered.get(table, 1)}")

    archive.run("reindex")
    for table in set(DERIVED_TABLES) - {"study_terms"}:
        assert not archive.query_index(f"SELECT * FROM {table} WHERE later IS NOT {renumbered.get(table, repr('1'))}")
    assert archive.query_index("SELECT text FROM messages") == [("ADT",)]
    assert archive.query_index("SELECT number FROM schema_migrations WHERE backfill_after = 0") == [(901,)]
    assert_comes_back(archive, plain)


def test_a_later_versions_records_pass_through_backups_and_a_restore(idle, successor, folder, monkeypatch):
    idle.run("demo")
    folder.add_to(idle)
    with monkeypatch.context() as patch:
        later_version.install(patch.setattr, 1)
        idle.run("verify")
    idle.query_index("INSERT INTO messages VALUES (1, 'Größe')")
    idle.run("volume", "sync", folder.name)

    folder.add_to(successor)
    successor.run("volume", "restore", folder.name, "--confirm", "restore")
    successor.run("volume", "sync", folder.name)
    backups = [gzip.decompress(path.read_bytes()) for path in folder.path.rglob("*.jsonl.gz")]
    assert [content.count(b'["messages", {"id": 1, ') for content in backups] == [1, 1]
    later_version.install(monkeypatch.setattr, 1)
    successor.run("verify")
    assert successor.query_index("SELECT * FROM messages") == [(1, "Größe")]
    assert not successor.query_index("SELECT * FROM held_rows")


def test_a_later_versions_records_outlive_a_damaged_index(idle, monkeypatch):
    idle.run("demo")
    with monkeypatch.context() as patch:
        later_version.install(patch.setattr, 1)
        idle.run("verify")
    idle.query_index("INSERT INTO messages VALUES (1, 'ADT')")
    ((page, size),) = idle.query_index(
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'series'"
    )
    with (idle.partition / "index.sqlite").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    idle.run("reindex")
    later_version.install(monkeypatch.setattr, 1)
    assert idle.run("verify")["problems"] == []
    assert idle.query_index("SELECT * FROM messages") == [(1, "ADT")]


def test_jobs_of_an_unknown_kind_wait_untouched_and_hold_up_no_other(archive):
    archive.set(retry_count=0)
    archive.run("station", "add", "DEST", "127.0.0.1", 1)
    fill_queue(archive, "hl7", "DEST", 20)
    archive.query_index("UPDATE jobs SET due = 0")
    reaches(archive, send(archive, archive.store(*series(1))), "failed")
    waiting = [(job["kind"], job["state"]) for job in archive.run("job", "list", "--state", "pending")]
    assert waiting == [("hl7", "pending")] * 20
    assert archive.query_index("SELECT DISTINCT attempts FROM jobs WHERE kind = 'hl7'") == [(0,)]


def test_unknown_fields_of_a_stub_file_are_kept(archive, folder, tmp_path):
    folder.add_to(archive)
    migrate(archive, instances := archive.store(*series(1)))
    (path,) = archive.partition.rglob("*.card")
    stub = json.loads(gzip.decompress(path.read_bytes()))
    stub["later"] = stub["meta"]["later"] = stub["copies"][0]["later"] = "kept"
    path.write_bytes(gzip.compress(json.dumps(stub).encode()))
    assert archive.run("verify")["problems"] == archive.run("reindex")["problems"] == []
    assert_comes_back(archive, instances)
    migrate(archive, instances, "online")
    migrate(archive, instances)
    stub = json.loads(gzip.decompress(path.read_bytes()))
    assert stub["later"] == stub["meta"]["later"] == "kept"


def test_unknown_fields_of_a_files_header_are_kept(idle, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            part10,
            "json",
            type("json", (), {"dumps": lambda receipt: json.dumps(receipt | {"later": 1}), "loads": json.loads}),
        )
        study = idle.run("demo")["studies"][-1]["study_uid"]
    before = [path.read_bytes() for path in idle.files()]
    assert all(b'"later": 1' in content for content in before)
    folder.add_to(idle)
    idle.start()
    for tier in ("nearline", "online"):
        idle.run("study", "migrate", study, "--to", tier)
    assert idle.run("reindex")["problems"] == idle.run("verify")["problems"] == []
    assert [path.read_bytes() for path in idle.files()] == before
