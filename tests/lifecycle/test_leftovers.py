"""Erased means erased: no file of an erased study stays on a volume, and `verify` sees the files that do."""

import json
import shutil

import pytest

from appliance.archive.tiers import copying
from appliance.archive.volumes.write_lock import WriteLock
from tests.lifecycle.test_compression import study as compressible
from tests.lifecycle.test_compression import take_in
from tests.lifecycle.test_retention import came_in_2001
from tests.support.fork_server import Fork
from tests.support.objects import image, series
from tests.support.volumes import FolderVolume, migrate, uid_of
from tests.support.waiting import wait_for


def images_on(volume):
    return [path for path in volume.paths() if "/CORRECT/" not in path]


def naming(folder, text):
    """The files that hold this text, apart from the journal."""
    files = (path for path in folder.path.rglob("*") if path.is_file() and path.parent.name != "CORRECT")
    return [path for path in files if text.encode() in path.read_bytes()]


def erase(archive, study):
    archive.run("study", "delete", uid_of(study))
    archive.run("bin", "empty", "--confirm", "erase 1 deletions")


def expire(archive, study):
    came_in_2001(archive, study)
    archive.run("retention", "add", "1y")
    archive.run("retention", "run", "--confirm", "delete 1 studies")


def copy(archive, study, **options):
    with archive.context().storage() as storage:
        copying.copy_study(storage, uid_of(study), lambda: None, **options)


def lose_index(archive):
    for path in archive.partition.glob("index.sqlite*"):
        path.unlink()


def problems(archive, *command):
    return json.loads(archive.try_run("--json", *(command or ["verify"]))[1])["problems"]


def instances(archive):
    return archive.query_index("SELECT count(*) FROM instances")[0][0]


@pytest.mark.parametrize("delete", [erase, expire])
def test_a_migration_that_is_killed_half_way_leaves_nothing_of_an_erased_study(archive, folder, tmp_path, delete):
    folder.add_to(archive, "--offline")
    migrate(archive, kept := archive.store(image(PatientID="KEPT")))
    study = archive.store(*series(20, PatientName="Doomed^Dora"))
    (fuse := tmp_path / "fuse").write_text("13")  # Each file takes a sync, a rename and a sync.
    command = ["tests.support.mortal", "--data", archive.data, "study", "migrate", uid_of(study)]
    killed = Fork(*command, "--to", "nearline", env={"KILL_AFTER": str(fuse)})
    assert (killed.wait(), len(images_on(folder)) > 2) == (-9, True)
    (folder.path / "DRAFTS/0123456789abcdef.part").write_bytes(folder.read(folder.path_of(study[0])))
    delete(archive, study)
    wait_for(lambda: len(images_on(folder)) == 1)
    assert (naming(folder, "Doomed"), folder.has(kept[0]), problems(archive)) == ([], True, [])


def test_copies_that_a_lost_index_knew_go_from_a_folder_and_a_bucket(idle, folder, bucket):
    idle.set(volume_copies=2)
    volumes = [folder.add_to(idle), bucket.add_to(idle)]
    study, kept = take_in(idle, series(2)), take_in(idle, [image(PatientID="KEPT")])
    copy(idle, study), copy(idle, kept)
    bucket.client.create_multipart_upload(Bucket=bucket.bucket, Key=f"site/a/{bucket.path_of(study[0])}")
    lose_index(idle)
    assert problems(idle) == []
    erase(idle, study)
    assert ["was erased here" in one["problem"] for one in problems(idle)] == [True] * 4
    idle.run("volume", "scan", folder.name), idle.run("volume", "sync", bucket.name)
    assert [images_on(one) for one in volumes] == [[one.path_of(kept[0])] for one in volumes]
    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket=bucket.bucket)
    assert (problems(idle), instances(idle)) == ([], 1)


def test_a_copy_that_ends_after_the_erasure_is_removed_too(idle, folder, monkeypatch):
    folder.add_to(idle)
    study, put = take_in(idle, [image()]), copying._put

    def overtaken(*arguments):
        erase(idle, study)
        idle.run("volume", "sync", folder.name)
        return put(*arguments)

    monkeypatch.setattr(copying, "_put", overtaken)
    copy(idle, study)
    assert len(images_on(folder)) == 1
    with WriteLock(idle.context().directory).shared():
        (draft := folder.path / "DRAFTS/0123456789abcdef.part").touch()
        assert "still being written" in idle.refuse("volume", "sync", folder.name)
        assert draft.exists()
    idle.run("volume", "sync", folder.name)
    assert (images_on(folder), draft.exists()) == ([], False)


def test_a_retired_volume_from_the_shelf_loses_the_files_and_its_dicomdir_the_name(archive, folder):
    folder.add_to(archive, "--offline")
    migrate(archive, study := archive.store(*series(2, PatientName="Doomed^Dora")))
    archive.run("volume", "sync", folder.name)
    assert folder.path / "DICOMDIR" in naming(folder, "Doomed")
    archive.stop()
    archive.run("volume", "retire", folder.name)
    folder.take_away()
    erase(archive, study)
    lose_index(archive)
    folder.bring_back()
    archive.start()
    wait_for(lambda: images_on(folder) == [] and b"Doomed" not in folder.read("DICOMDIR"))


def test_what_retention_erased_comes_back_by_no_scan_reindex_or_restore(idle, successor, folder, tmp_path):
    idle.set(volume_copies=2)
    shelf = FolderVolume(tmp_path / "shelf").add_to(idle, "--offline")
    folder.add_to(idle)
    migrate(idle, study := take_in(idle, series(2)))
    shutil.copytree(folder.path / "DEFAULT", tmp_path / "snapshot")
    shelf.take_away()
    expire(idle, study)
    lose_index(idle)
    assert idle.run("reindex")["files"] == 0
    idle.run("volume", "sync", folder.name)
    assert images_on(folder) == []
    shutil.copytree(tmp_path / "snapshot", folder.path / "DEFAULT", dirs_exist_ok=True)
    folder.add_to(successor)
    assert successor.run("volume", "restore", folder.name, "--confirm", "restore")["files"] == 0
    shelf.bring_back()
    for one in (shelf, folder):
        assert (successor.run("volume", "scan", one.name)["files"], images_on(one)) == (0, [])
    migrate(successor, take_in(successor, study))  # What is sent again is not erased.
    assert (successor.run("reindex")["files"], len(images_on(folder)), problems(successor)) == (2, 2, [])


def test_an_unrecorded_copy_of_an_original_goes_when_compression_discards_that(idle, folder):
    folder.add_to(idle)
    copy(idle, take_in(idle, compressible()))
    lose_index(idle)
    idle.run("compression", "add", "jpeg-ls")
    idle.run("compression", "run")
    idle.run("volume", "sync", folder.name)
    assert (images_on(folder), len(idle.files()), problems(idle)) == ([], 1, [])


def test_another_archives_files_stay_and_verify_names_their_cures(idle, successor, folder):
    folder.add_to(successor), folder.add_to(idle)
    study, other = take_in(successor, [image()]), take_in(successor, [image(PatientID="OTHER")])
    migrate(successor, study), migrate(successor, other)
    theirs = images_on(folder)
    folder.write("DRAFTS/theirs.part", folder.read(theirs[0]))
    migrate(idle, take_in(idle, study))
    erase(idle, study)
    idle.run("volume", "sync", folder.name)
    assert (images_on(folder), folder.paths("DRAFTS")) == (theirs, ["DRAFTS/theirs.part"])
    folder.write("DEFAULT/stray", b"clutter")
    assert len(problems(idle)) == 3
    (left,) = problems(idle, "volume", "scan", folder.name)
    assert (left["sop_instance_uid"], instances(idle)) == (study[0].SOPInstanceUID, 1)
    words = idle.refuse("volume", "clean", folder.name).split('"')[1]
    assert idle.run("volume", "scan", folder.name, "--all")["files"] == 1
    folder.write("DEFAULT/unseen", b"clutter")
    assert "no longer what was shown" in idle.refuse("volume", "clean", folder.name, "--confirm", words)
    assert idle.run("volume", "clean", folder.name, "--confirm", "erase 2 files") == "2 unknown files are erased."
    assert (images_on(folder), problems(idle)) == (theirs, [])


def test_an_undone_deletion_is_restored_though_a_later_arrival_was_erased(idle, successor, folder):
    folder.add_to(idle)
    migrate(idle, study := take_in(idle, [image()]))
    idle.run("study", "delete", uid_of(study))
    migrate(idle, take_in(idle, study))
    idle.run("study", "delete", uid_of(study))
    idle.run("correction", "undo", 1)
    idle.run("bin", "empty", "--confirm", "erase 1 deletions")
    idle.run("volume", "sync", folder.name)
    folder.add_to(successor)
    assert (successor.run("volume", "scan", folder.name)["files"], instances(successor)) == (1, 1)
