"""Damage to the index: whoever meets it, an alarm is raised and the index is repaired with nobody's help."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from appliance import durable
from appliance.archive.database import index, index_check, index_rows
from appliance.archive.database.tables import progress_table
from appliance.archive.indexing import index_repair, recovery
from appliance.archive.partitions import partition
from appliance.archive.unavailable import DamagedIndexError
from appliance.jobs import items, queue
from appliance.jobs.items import Item
from appliance.jobs.queue import Kind, Next, Verdict
from appliance.settings.data_directory import index_records
from appliance.settings.values import Settings
from tests.support import index_damage
from tests.support.index_damage import PAGE, overwrite, overwrite_page_with, overwrite_root_of
from tests.support.jobs import reaches, send
from tests.support.objects import CT, image, series
from tests.support.peer import ECHO, FIND, MOVE, counts
from tests.support.waiting import wait_for

ENTRY = ("PatientID=4711", "PatientName=Doe^Jane", "Modality=CT")


def index_of(archive):
    return archive.partition / "index.sqlite"


def alarm(archive):
    return next((one for one in archive.run("status")["alarms"] if one["id"] == "index"), None)


def repaired(root):
    """The record of the repair. It waits without using the index."""
    return wait_for(lambda: not index_records.damage(root) and index_records.last_repair(root))


def moves_whole(archive, study):
    """Whether a C-MOVE succeeds. One that does must be complete."""
    with archive.peer(MOVE) as peer:
        final = peer.move("DEST", "STUDY", StudyInstanceUID=study[0].StudyInstanceUID)[-1]
    assert final.Status in (0xA701, 0xC004) or (final.Status, counts(final)) == (0, (len(study), 0, 0))
    return final.Status == 0


def check(archive):
    with archive.context().volume() as volume:
        return volume.partition().check()


@pytest.mark.parametrize("damage", [index_damage.cut_to_half, index_damage.overwrite_middle])
def test_a_move_works_again_by_itself_and_status_and_health_tell(archive, destination, damage):
    destination(archive)
    study = archive.store(*series(30))
    archive.stop()
    damage(index_of(archive))
    archive.start()
    wait_for(lambda: moves_whole(archive, study), interval_s=0.2)
    repaired(archive.partition)
    assert "the index was damaged, and is repaired" in alarm(archive)["detail"]
    assert [one["state"] for one in archive.health() if one["id"] == "index"] == ["warning"]
    assert archive.run("verify") == {"files": 30, "problems": []}
    archive.run("alarm", "ack", "index")
    assert [one["state"] for one in archive.health() if one["id"] == "index"] == ["ok"]
    assert alarm(archive) is None


def test_with_the_index_cut_to_nothing_nobody_waits_and_no_answer_passes_for_complete(archive, destination):
    destination(archive)
    study = archive.store(*series(3))
    with archive.peer(FIND, CT) as peer, durable.locked(archive.partition / "objects"):  # As if the repair took hours.
        index_damage.cut_to_nothing(index_of(archive))
        began, status = time.monotonic(), archive.run("status")
        assert (status["gate"], "is being repaired" in status["index"]) == ("closed", True)
        assert [one["state"] for one in status["alarms"] if one["id"] == "index"] == ["critical"]
        assert peer.store(image()).Status >> 8 == 0xA7
        assert [answer.Status for answer in peer.find("STUDY")] == [0xC004]
        assert not moves_whole(archive, study)
        with archive.peer(CT, ECHO) as other:
            assert (other.echo(), other.results[0]) == (0, 2)
        assert time.monotonic() - began < 30
        assert index_of(archive).stat().st_size == 0
    assert "jobs (none kept)" in repaired(archive.partition).losses
    assert moves_whole(archive, study)
    archive.store(image())
    assert archive.run("verify") == {"files": 4, "problems": []}


def test_a_garbled_value_that_a_query_or_a_store_meets_is_repaired_and_nothing_is_lost(archive, destination):
    peer = destination(archive)
    *study, last = series(3, PatientName="Secret^Name")
    archive.store(*study)
    archive.run("worklist", "add", *ENTRY)
    reaches(archive, send(archive, study), "done")
    for garbage in ("'{\"Patient'", "'null'", "CAST(x'ff' || attributes AS TEXT)"):
        archive.query_index(f"UPDATE studies SET attributes = {garbage}")
        with archive.peer(FIND, CT) as caller:
            assert (caller.store(last) if garbage == "'null'" else caller.find("STUDY")[-1]).Status in (0xC004, 0xA703)
        assert repaired(archive.partition).losses == []
        assert len(archive.find("STUDY")) == 1
    assert "Secret" not in archive.log
    assert len(archive.run("worklist", "list")) == 1
    assert reaches(archive, send(archive, archive.store(last)), "done")["id"] == 2
    assert len(peer.received) == 5


def test_damage_that_nobody_meets_is_found_in_any_partition(archive):
    archive.run("partition", "add", "CARDIO")
    root = archive.partition.with_name("cardio")
    archive.run("demo", "--partition", "CARDIO")
    archive.stop()
    overwrite_root_of(root / "index.sqlite", "compression_tries")
    archive.start()
    assert repaired(root).losses == []
    assert alarm(archive)["detail"].startswith("CARDIO")
    assert index_records.last_repair(archive.partition) is None


def test_commits_that_a_garbled_log_has_lost_are_reported(archive):
    archive.store(*series(6))
    archive.kill()
    third_last = index_check.commits_in_log(index_of(archive))[-3]
    overwrite(archive.partition / "index.sqlite-wal", third_last * (PAGE + 24) - 1000, 100)
    assert index_repair.LOST_COMMITS in alarm(archive.start())["detail"]
    assert len(archive.find("IMAGE")) == 6


def test_a_repair_that_cannot_be_done_says_why_and_is_tried_again(archive):
    archive.store(image())
    (in_the_way := archive.partition / "repair.sqlite").mkdir()
    index_of(archive).unlink()
    wait_for(lambda: "the repair fails" in (alarm(archive) or {}).get("detail", ""), interval_s=0.2)
    in_the_way.rmdir()
    repaired(archive.partition)
    assert len(archive.find("IMAGE")) == 1


@pytest.fixture
def stopped(idle):
    """An archive with three studies, of which one is edited, and a worklist entry."""
    idle.run("demo")
    idle.run("study", "edit", idle.run("study", "list")["studies"][0]["uid"], "PatientName=Edited^Name")
    idle.run("worklist", "add", *ENTRY)
    return idle


@pytest.mark.parametrize(("table", "is_lost"), [("series", False), ("study_progress", True)])
def test_the_reported_progress_of_studies_is_kept_or_named_as_lost(stopped, table, is_lost):
    with stopped.context().volume() as volume:
        files, configuration = volume.partition().files, volume.partition().configuration()
        with volume.partition().changing() as db:
            progress_table.note(db, "1.2.3", {progress_table.STATUS: "READ"})
    overwrite_root_of(index_of(stopped), table)
    index_repair.report(stopped.partition, index_check.find_fault(index_of(stopped)))
    losses = index_repair.repair(files, configuration).losses
    assert losses == ["reports of studies' progress (none kept)"] * is_lost
    assert stopped.query_index("SELECT count(*) FROM study_progress") == [(int(not is_lost),)]


def test_whichever_page_is_overwritten_it_is_found_and_what_is_lost_is_named(stopped, tmp_path):
    path, studies = index_of(stopped), stopped.run("study", "list")
    sound, worklists = shutil.copy(path, tmp_path / "sound"), set()
    with stopped.context().volume() as volume:
        files, configuration = volume.partition().files, volume.partition().configuration()
    for page in range(sound.stat().st_size // PAGE):
        shutil.copy(sound, path)
        overwrite(path, page * PAGE, PAGE)
        index_repair.report(stopped.partition, fault := index_check.find_fault(path))
        assert fault, page
        losses = index_repair.repair(files, configuration).losses
        assert index_check.find_fault(path) is None
        assert stopped.query_index("SELECT count(*) FROM instances") == [(20,)]
        ((entries,),) = stopped.query_index("SELECT count(*) FROM worklist")
        assert bool(entries) != ("worklist entries (none kept)" in losses), page
        worklists.add(entries)
    assert worklists == {0, 1}
    assert stopped.run("study", "list") == studies
    assert len(list(stopped.partition.glob("damaged-*-index.sqlite"))) <= 3


def test_the_rows_on_both_sides_of_damaged_pages_are_kept_and_no_job_ends_as_done_without_its_instances(stopped):
    path = index_of(stopped)
    with closing(index.create(path)) as db, index.transaction(db):
        for number in range(1, 1501):
            job = queue.add(db, Kind.SEND, "WS", f"1.2.{number}.", detail={"mark": f"<{number}>"})
            queue.add_items(db, job, [Item(f"9.9.{number}.{at}.", at) for at in range(2)])
    gone = b"".join(overwrite_page_with(path, mark) for mark in (b"<300>", b"<700>", b"<1100>", b"<1500>"))
    lost_items = overwrite_page_with(path, b"9.9.900.1.")
    assert check(stopped)
    assert stopped.run("status")["index"] == "ok"
    kept = {number for (number,) in stopped.query_index("SELECT id FROM jobs")}
    assert kept >= {number for number in range(1, 1501) if f"<{number}>".encode() not in gone}
    assert f"jobs ({len(kept)} kept)" in alarm(stopped)["detail"]
    assert b"9.9.900.1." in lost_items
    with closing(index.create(path)) as db, index.transaction(db):
        for item in items.waiting(db, 900):
            queue.finish_item(db, 900, item)
        assert "lost with a damaged index" in queue.conclude(db, 900, Verdict(Next.DONE), Settings()).reason
        assert queue.add(db, Kind.SEND, "WS", "1.2") == 1501


def test_the_index_mends_the_journal_and_names_the_instances_that_are_gone(stopped):
    (record,) = (stopped.partition / "corrections").iterdir()
    record.write_text("garbage")
    stopped.files()[-1].unlink()
    overwrite_root_of(index_of(stopped), "study_terms")
    assert check(stopped)
    assert "Edited^Name" in [one["patient_name"] for one in stopped.run("study", "list")["studies"]]
    assert repaired(stopped.partition).losses == ["1 instances whose files are missing or unreadable"]
    assert stopped.query_index("SELECT last_file, instances FROM totals") == [(20, 19)]


def test_a_sound_file_is_not_left_marked_as_damaged_for_a_garbled_checksum_in_the_index(stopped):
    stopped.query_index("UPDATE instances SET sha256 = 'garbage' WHERE id = 1")
    stopped.query_index("INSERT INTO damage VALUES (1, '', 'no match'), (2, '', 'no match')")
    stopped.files()[1].write_bytes(stopped.files()[1].read_bytes()[:-1] + b"!")
    assert check(stopped) == "the table instances has a garbled row"
    stopped.run("status")
    assert stopped.query_index("SELECT file FROM damage") == [(2,)]


def test_copies_and_discards_are_kept_but_no_online_file_is_removed_on_a_damaged_index_s_word(stopped, folder):
    folder.add_to(stopped)
    stopped.run("study", "migrate", stopped.run("study", "list")["studies"][0]["uid"], "--to", "nearline")
    copies, files = stopped.query_index("SELECT * FROM copies"), stopped.files()
    stopped.query_index(f"INSERT INTO discards VALUES ('', '{int(files[0].stem)}'), ('{copies[0][1]}', 'OLD')")
    index_repair.report(stopped.partition, "a test")
    assert stopped.run("verify")["problems"] == []
    assert (stopped.query_index("SELECT * FROM copies"), stopped.files()) == (copies, files)
    assert stopped.query_index("SELECT path FROM discards") == [("OLD",)]


@pytest.mark.parametrize("step", ["set_aside", "sync_directory", "save_repair"])
def test_a_repair_that_is_cut_short_goes_on_and_keeps_the_records(stopped, monkeypatch, step):
    module = {"set_aside": recovery, "sync_directory": durable, "save_repair": index_records}[step]
    real, before = getattr(module, step), index_of(stopped).stat().st_ino

    def then_die(*arguments):
        real(*arguments)
        if not index_of(stopped).exists() or index_of(stopped).stat().st_ino != before:
            raise KeyboardInterrupt

    index_repair.report(stopped.partition, "a test")
    with monkeypatch.context() as patch:
        patch.setattr(module, step, then_die)
        assert "interrupted" in stopped.refuse("study", "list")
    assert len(stopped.run("worklist", "list")) == 1
    assert repaired(stopped.partition).losses == []


def test_a_writer_of_the_replaced_index_is_refused_and_does_not_condemn_the_new_one(stopped):
    with stopped.context().volume() as volume:
        old = volume.partition()
        old.report_damage("a test")
        with pytest.raises(DamagedIndexError), old.changing():
            pass
        stopped.run("study", "list")
        old.report_damage("the same, met again")
        with pytest.raises(Exception, match="has just been replaced"), old.changing():
            pass
        assert volume.partition().check() is None


def test_a_bug_is_not_taken_for_damage_and_a_large_index_is_checked_in_the_background(stopped, monkeypatch):
    with stopped.context().volume() as volume:
        with pytest.raises(TypeError), volume.partition().reading():
            raise TypeError
        assert not volume.is_check_wanted()
        monkeypatch.setattr(partition, "_CHECKED_AT_ONCE_BYTES", 0)
        stopped.query_index("UPDATE studies SET attributes = CAST(x'ff' || attributes AS TEXT)")
        with pytest.raises(sqlite3.OperationalError, match="is not text"), volume.partition().reading() as db:
            db.execute("SELECT attributes FROM studies").fetchall()
        assert volume.is_check_wanted()


def test_every_table_is_read_in_the_order_of_its_own_key(tmp_path):
    with closing(index.create(tmp_path / "index.sqlite")) as db:
        keys = {name: index_rows.Table.of(db, name).key for name in index_rows.table_names(db)}
    assert (keys["performed_steps"], keys["copies"]) == (["rowid"], ["file", "volume"])
