import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from appliance.archive.files import Files
from tests.support.index_damage import overwrite_root_of
from tests.support.objects import CT, EXPLICIT, image, series


def problems(archive, command):
    code, out, err = archive.try_run("--json", command)
    assert code == 1
    assert "found" in err.splitlines()[-1]
    return [(one["file"][-8:], one["problem"]) for one in json.loads(out)["problems"]]


def listing(archive):
    return sorted(answer.SOPInstanceUID for answer in archive.find("IMAGE", SOPInstanceUID=""))


def test_verify_names_each_kind_of_damage(archive):
    archive.store(*series(5))
    flipped, cut, gone, header, _ = archive.files()
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"!")
    size = cut.stat().st_size
    cut.write_bytes(cut.read_bytes()[:-1])
    gone.rename(gone.with_name("old.copy"))
    header.write_bytes(header.read_bytes().replace(b"1.2.840.10008.1.2.1\0", b"1.2.840.10008.1.2.2\0"))
    assert problems(archive, "verify") == [
        ("0001.dcm", "the file does not match its checksum"),
        ("0002.dcm", f"the file has {size - 1} bytes, not {size}"),
        ("0003.dcm", "the file is missing"),
        ("0004.dcm", "the file's header differs from the index"),
        ("old.copy", "this is not one of the archive's files"),
    ]


def test_both_commands_show_progress(idle):
    idle.run("demo")
    for command in ("verify", "reindex"):
        assert idle.try_run(command)[2].endswith("20 of 20 (100%)\n")


def test_reindex_does_not_bless_a_damaged_file(archive):
    instance, _ = archive.store(*series(2))
    path = archive.files()[0]
    path.write_bytes(path.read_bytes()[:-1] + b"!")
    archive.run("reindex")
    assert problems(archive, "verify") == [("0001.dcm", "the file does not match its checksum")]
    assert archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=instance.StudyInstanceUID)[0].Status == 0xB000


def test_reindex_reports_a_lost_file_and_takes_it_back_from_a_backup(archive, tmp_path):
    archive.store(*series(2))
    path = archive.files()[-1]
    backup = path.rename(tmp_path / "backup")
    assert problems(archive, "reindex") == [("0002.dcm", "lost, and no longer in the index")]
    archive.store(image())
    backup.rename(path)
    assert problems(archive, "verify") == [("0002.dcm", "the index does not know this file")]
    archive.run("reindex")
    assert len(listing(archive)) == 3


def test_reindex_mends_wrong_rows_and_keeps_other_tables(archive):
    archive.store(*series(2, PatientID="TRUE"))
    with closing(sqlite3.connect(archive.partition / "index.sqlite")) as db:
        db.executescript(
            "UPDATE studies SET attributes = '{}'; CREATE TABLE later (what); INSERT INTO later VALUES (1)"
        )
        archive.run("reindex")
        assert db.execute("SELECT * FROM later").fetchall() == [(1,)]
    assert len(archive.find("STUDY", PatientID="TRUE")) == 1


def test_reindex_beside_a_sender_misses_nothing(archive):
    instances = series(150)
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(archive.store, *instances)
        while not sending.done():
            archive.run("reindex")
        sending.result()
    assert listing(archive) == sorted(one.SOPInstanceUID for one in instances)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(b"junk" * 5000)])
def test_a_lost_or_ruined_index_is_built_again_at_start(archive, damage):
    archive.store(*series(3))
    before = listing(archive)
    archive.stop()
    damage(archive.partition / "index.sqlite")
    assert listing(archive.start()) == before


def test_a_running_service_follows_an_index_that_was_removed(archive):
    archive.store(*series(3))
    for path in archive.partition.glob("index.sqlite*"):
        path.unlink()
    archive.run("reindex")
    archive.store(image())
    assert len(listing(archive)) == 4
    assert archive.run("verify") == {"files": 4, "problems": []}


@pytest.mark.parametrize("found_by", ["verify", "reindex"])
def test_an_index_that_is_damaged_inside_is_replaced(archive, found_by):
    archive.store(*series(40))
    archive.stop()
    overwrite_root_of(archive.partition / "index.sqlite", "instances_by_parent")
    if found_by == "verify":
        assert "the index is damaged" in problems(archive, "verify")[0][1]
    assert archive.run("reindex") == {"files": 40, "problems": []}
    archive.start().store(image())
    assert len(listing(archive)) == 41


def test_an_index_from_an_older_backup_catches_up(archive, tmp_path):
    archive.store(image())
    archive.stop()
    shutil.copy(archive.partition / "index.sqlite", tmp_path / "backup")
    archive.start().store(image(), image())
    archive.stop()
    shutil.copy(tmp_path / "backup", archive.partition / "index.sqlite")
    assert len(listing(archive.start())) == 3


def test_catching_up_opens_only_the_directories_of_later_files(tmp_path, monkeypatch):
    files, numbers = Files(tmp_path), [1, 999, 1000, 999_999, 1_000_000, 1_002_003]
    for number in numbers:
        files.path(number).parent.mkdir(parents=True, exist_ok=True)
        files.path(number).touch()
    for after in (0, *numbers):
        assert list(files.numbers(after)) == [number for number in numbers if number > after]
    opened, iterdir = [], type(tmp_path).iterdir
    monkeypatch.setattr(type(tmp_path), "iterdir", lambda path: opened.append(path.name) or iterdir(path))
    assert list(files.numbers(1_002_000)) == [1_002_003]
    assert opened == ["objects", "0001", "002"]
