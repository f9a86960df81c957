"""Retrieval from whichever tier an instance is on."""

import shutil
from functools import partial

import pydicom
import pytest

from appliance.archive.database.tables import damage_table, instance_table
from appliance.jobs.kinds import report
from appliance.jobs.kinds.migrate import bring_online
from tests.support import jobs
from tests.support.objects import CT, EXPLICIT, IMPLICIT, image, series, to_bytes
from tests.support.peer import MOVE, counts
from tests.support.volumes import (
    FolderVolume,
    assert_comes_back,
    availability,
    becomes,
    check_reaches,
    fetch,
    flipped,
    migrate,
    uid_of,
)
from tests.support.waiting import wait_for


def move(archive, instances, to="DEST", level="STUDY", **keys):
    with archive.peer(MOVE) as peer:
        return peer.move(to, level, StudyInstanceUID=uid_of(instances), **keys)


def test_a_study_leaves_and_comes_back_byte_for_byte(archive, volume, destination):
    study, peer = archive.store(*series(3)), destination(archive)
    before = [path.read_bytes() for path in archive.files()]
    assert migrate(archive, study) == {"study": uid_of(study), "tier": "nearline", "instances": 3}
    assert (archive.files(), availability(archive, study)) == ([], "NEARLINE")
    assert sorted(map(volume.read, volume.paths())) == sorted(before)
    assert archive.run("verify") == {"files": 3, "problems": [], "copies": 3, "absent": []}
    assert move(archive, study)[-1].Status == 0
    assert peer.received == [to_bytes(one) for one in study]
    assert ([path.read_bytes() for path in archive.files()], availability(archive, study)) == (before, "ONLINE")
    migrate(archive, study)
    assert len(volume.paths()) == 3
    migrate(archive, study, "online")
    assert [path.read_bytes() for path in archive.files()] == before
    assert archive.drafts() == []


def test_an_object_of_several_upload_parts_comes_back(archive, volume):
    study = archive.store(image(3000))
    migrate(archive, study)
    assert_comes_back(archive, study)


def test_a_file_on_a_volume_is_plain_dicom(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    assert pydicom.dcmread(folder.path / folder.paths()[0]).PixelData == study[0].PixelData


def test_offline_instances_get_c101_and_come_when_their_volume_does(archive, volume, destination):
    study, peer = archive.store(*series(2)), destination(archive)
    migrate(archive, study)
    volume.take_away()
    becomes(archive, study, "OFFLINE")
    for final in (move(archive, study)[-1], fetch(archive, study)[0]):
        assert (final.Status, counts(final)) == (0xC101, (0, 2, 0))
        assert volume.name in final.ErrorComment
    assert peer.proposals == []
    (request,) = archive.run("volume", "requests")
    assert (request["volume"], request["study"]) == (volume.name, uid_of(study))
    assert check_reaches(archive, "media-request", "warning")["detail"] == f"{volume.name}: attach for 1 study"

    jobs.restart(archive)
    volume.bring_back()
    becomes(archive, study, "ONLINE")
    check_reaches(archive, "media-request", "ok")
    assert archive.run("damage") == []
    assert_comes_back(archive, study)


def test_a_study_that_is_partly_offline_gets_b000_with_the_rest(archive, folder, destination):
    *early, late = series(3)
    folder.add_to(archive, "--offline")
    migrate(archive, archive.store(*early))
    folder.take_away()
    archive.store(late)
    peer = destination(archive)
    final = move(archive, early)[-1]
    assert (final.Status, counts(final), peer.received) == (0xB000, (1, 2, 0), [to_bytes(late)])
    assert list(final.identifier.FailedSOPInstanceUIDList) == [one.SOPInstanceUID for one in early]
    assert "attach volume NEAR" in archive.refuse("study", "migrate", uid_of(early), "--to", "online")
    (request,) = archive.run("volume", "requests")
    archive.run("job", "drop", request["job"])
    assert archive.run("volume", "requests") == []


def test_two_shelf_volumes_take_turns_in_one_drive(archive, tmp_path):
    drive, (first, second) = tmp_path / "drive", series(2)
    for name, instance in (("ONE", first), ("TWO", second)):
        FolderVolume(drive, name).add_to(archive, "--offline")
        migrate(archive, archive.store(instance))
        drive.rename(tmp_path / name)
    assert fetch(archive, [first])[0].Status == 0xC101
    for name, wanted in (("TWO", ["ONE", "TWO"]), ("ONE", ["ONE"]), (None, [])):
        wait_for(lambda wanted=wanted: [one["volume"] for one in archive.run("volume", "requests")] == wanted)
        shutil.rmtree(drive, ignore_errors=True)
        if name:
            (tmp_path / name).rename(drive)
    assert_comes_back(archive, [first, second])


def test_a_send_waits_for_the_volume_without_using_up_its_tries(archive, folder, destination):
    archive.set(retry_interval_s=1, retry_count=0)
    study, peer = archive.store(*series(2)), destination(archive)
    folder.add_to(archive)
    migrate(archive, study)
    folder.take_away()
    job = jobs.send(archive, study)
    wait_for(lambda: archive.run("job", "show", job["id"])["reason"] == "waiting for volume NEAR")
    folder.bring_back()
    jobs.reaches(archive, job, "done")
    assert peer.received == [to_bytes(one) for one in study]


def test_a_move_to_our_own_title_stages_the_whole_study(archive, folder):
    folder.add_to(archive)
    study = archive.store(*series(3))
    migrate(archive, study)
    final = move(archive, study, "ARM")[-1]
    assert (final.Status, counts(final), len(archive.files())) == (0, (3, 0, 0), 3)
    migrate(archive, study)
    assert counts(move(archive, study, "arm", "IMAGE", SOPInstanceUID=study[0].SOPInstanceUID)[-1]) == (1, 0, 0)
    becomes(archive, study, "ONLINE")
    migrate(archive, study)
    folder.take_away()
    assert move(archive, study, "arm")[-1].Status == 0xC101


def test_wrong_bytes_from_a_volume_are_never_delivered(archive, volume):
    study = archive.store(*series(4))
    migrate(archive, study)
    volume.damage(study[0])
    volume.write(volume.path_of(study[1]), volume.read(volume.path_of(study[3])))
    volume.delete(volume.path_of(study[2]))
    final, received = fetch(archive, study)
    assert (final.Status, counts(final), received) == (0xB000, (1, 3, 0), [to_bytes(study[3])])
    check_reaches(archive, "damaged-images", "critical", ending=": 3")
    assert {one["sop_instance_uid"] for one in archive.run("damage")} == {one.SOPInstanceUID for one in study[:3]}
    assert availability(archive, study) == "UNAVAILABLE"

    archive.store(*study)
    check_reaches(archive, "damaged-images", "ok")
    assert all(map(volume.has, study))
    assert_comes_back(archive, study)


def test_a_retrieve_repairs_a_damaged_online_copy(archive, folder):
    folder.add_to(archive)
    study = archive.store(*series(2))
    migrate(archive, study)
    migrate(archive, study, "online")
    first, second = archive.files()
    first.write_bytes(flipped(first.read_bytes()))
    second.unlink()
    assert_comes_back(archive, study)
    assert (archive.run("verify")["problems"], archive.run("damage")) == ([], [])


def test_near_line_is_served_while_the_gate_is_closed_and_takes_no_room(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(*series(2)))
    archive.set(min_free_mb=10**12)
    assert_comes_back(archive, study)
    assert archive.get(CT, [IMPLICIT], "STUDY", StudyInstanceUID=uid_of(study))[0].Status == 0
    assert archive.files() == archive.drafts() == []
    assert "no room online" in archive.refuse("study", "migrate", uid_of(study), "--to", "online")


def test_an_instance_that_is_sent_again_keeps_its_copy_though_its_header_differs(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    with archive.peer((CT, [EXPLICIT]), calling="A_LONGER_TITLE") as peer:
        assert peer.store(study[0]).Status == 0
    assert availability(archive, study) == "ONLINE"
    assert "damaged" not in archive.log
    migrate(archive, study)
    assert len(folder.paths()) == 1
    for _ in ("recalled", "online"):
        assert_comes_back(archive, study)
        assert archive.run("verify")["problems"] == []
        archive.run("reindex")


@pytest.fixture
def freed(archive, folder):
    """A tiered storage, a near-line instance, and its file."""
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    with archive.context().storage() as storage:
        with storage.reading() as db:
            (file,) = instance_table.files_of(db, uid_of(study))
        yield storage, study[0], file


def test_a_commitment_follows_a_freed_instance_that_is_sent_again_meanwhile(archive, freed):
    storage, instance, file = freed
    archive.store(instance)
    assert report.reads_back(storage, file, lambda: None)


def test_a_commitment_does_not_take_a_file_that_is_recalled_meanwhile_for_damaged(archive, freed, monkeypatch):
    storage, _, file = freed
    note, recalled = storage.note_damage, partial(storage.recall, tick=lambda: None)
    monkeypatch.setattr(storage, "note_damage", lambda *arguments: recalled(file) and note(*arguments))
    assert report.reads_back(storage, file, lambda: None)
    with storage.reading() as db:
        assert damage_table.count(db) == (0, 0)


def test_a_recall_follows_a_freed_instance_that_is_sent_again_meanwhile(archive, freed, monkeypatch):
    storage, instance, file = freed
    recall, outcomes = storage.recall, []
    monkeypatch.setattr(storage, "recall", lambda *arguments: archive.store(instance) and recall(*arguments))
    bring_online(storage, [file], lambda: None, lambda *outcome: outcomes.append(outcome))
    assert outcomes == [(file, None)]
