"""Recovery: of the index from the stub files, and of a whole archive from its volumes."""

import random

from pydicom import uid

from tests.support import jobs
from tests.support.objects import CT, data_set, image, series, to_bytes
from tests.support.volumes import (
    FolderVolume,
    assert_comes_back,
    availability,
    fetch,
    has_copies,
    migrate,
    uid_of,
)
from tests.support.waiting import wait_for

KEYS = dict.fromkeys(
    ("PatientName", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", "InstanceNumber", "Rows"), ""
)


def everything(archive, **more):
    keys = KEYS | {"Rows": None} | more
    return [answer.to_json_dict() for answer in archive.find("IMAGE", **keys)]


def later_version(instance, size):
    same = ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "PatientID", "PatientName")
    return image(size, **{key: instance.get(key) for key in same})


def test_the_index_is_built_from_the_stub_files_while_the_volume_is_on_the_shelf(archive, folder):
    folder.add_to(archive, "--offline")
    away, back = archive.store(*series(2)), archive.store(*series(2, PatientName="Müller^Åsa", PatientID="2"))
    for study in (away, back):
        migrate(archive, study)
    migrate(archive, back, "online")
    folder.take_away()
    asked = {"InstanceAvailability": "", "StorageMediaFileSetID": "", "IconImageSequence": []}
    before = everything(archive, **asked)
    assert archive.run("reindex") == {"files": 4, "problems": [], "from_volumes": 0, "absent": ["NEAR"]}
    assert everything(archive, **asked) == before
    archive.stop()
    for path in archive.partition.glob("index.sqlite*"):
        path.unlink()
    assert everything(archive.start(), **asked) == before
    assert fetch(archive, away)[0].Status == 0xC101
    folder.bring_back()
    assert_comes_back(archive, away)
    archive.store(image())
    assert archive.run("verify")["problems"] == []


def test_a_new_appliance_takes_over_from_the_volumes_alone(archive, successor, volume, tmp_path, destination):
    archive.set(duplicates="replace", max_query_responses=77, retry_interval_s=3600)
    studies = [archive.store(*series(2, PatientID=str(n), PatientName=f"Phantom^{n}")) for n in range(3)]
    studies[0] = [studies[0][0], *archive.store(later_version(studies[0][1], 8))]
    migrate(archive, studies[0])
    migrate(archive, studies[1])
    archive.run("volume", "retire", volume.name)
    shelf = FolderVolume(tmp_path / "shelf").add_to(archive, "--offline")
    migrate(archive, studies[2])
    archive.run("volume", "retire", volume.name, "--undo")
    before, peer = everything(archive), destination(archive)
    archive.stop()
    archive.run("worklist", "add", "PatientID=007", "Modality=CT")
    archive.run("study", "pin", uid_of(studies[1]))
    jobs.send(archive, studies[0])
    archive.run("volume", "sync", volume.name)
    shelf.take_away()

    assert "volume scan" in successor.run("volume", "add", volume.name, *volume.address)["note"]
    successor.run("volume", "sync", volume.name)  # Its own backup, of nothing, is the newest.
    assert "replaces all settings" in successor.refuse("volume", "restore", volume.name)
    for files in (5, 0):
        result = successor.run("volume", "restore", volume.name, "--confirm", "restore")
        assert (result["files"], result["absent"]) == (files, ["SHELF"])
    assert successor.run("settings")["max_query_responses"] == 77
    assert successor.run("study", "pins") == [{"uid": uid_of(studies[1])}]
    assert "007" in str(successor.run("worklist", "list"))
    shelf.bring_back()
    assert successor.run("volume", "scan", "SHELF")["files"] == 2
    assert sorted(everything(successor.start()), key=str) == sorted(before, key=str)
    jobs.drained(successor)
    assert peer.received == [to_bytes(one) for one in studies[0]]
    for study in studies:
        assert_comes_back(successor, study)
    assert successor.run("verify")["problems"] == []


def test_reindex_takes_from_the_volumes_and_the_latest_version_wins_in_any_order(archive, successor, tmp_path):
    archive.set(duplicates="replace", copy_quiet_s=0)
    old = FolderVolume(tmp_path / "old").add_to(archive)
    (first,) = archive.store(image())
    has_copies(archive, OLD=1)
    old.take_away()
    new = FolderVolume(tmp_path / "new").add_to(archive)
    latest = archive.store(later_version(first, 8))
    has_copies(archive, OLD=1, NEW=1)
    archive.stop()
    old.bring_back()

    successor.run("station", "add", "*", "127.0.0.1")
    own = successor.start().store(image())
    for one in (new, old):
        one.add_to(successor)
        assert successor.run("reindex")["from_volumes"] == 1
    assert availability(successor, latest) == "NEARLINE"
    for _ in ("as adopted", "after reindex"):
        assert_comes_back(successor, latest)
        assert successor.run("reindex")["problems"] == []
    assert_comes_back(successor, own)
    assert successor.run("verify")["files"] == 3


def test_long_and_deflated_headers_are_read_and_the_scrub_adds_the_icons(archive, successor, folder):
    folder.add_to(archive)
    padding = {"ICCProfile": random.Random(1).randbytes(200_000), "ContentLabel": "LATE"}
    plain, deflated = series(2, size=300, **padding)
    archive.store(plain)
    with archive.peer((CT, [uid.DeflatedExplicitVRLittleEndian])) as peer:
        assert peer.store(deflated).Status == 0
    migrate(archive, [plain])
    asked = {"ContentLabel": "LATE", "IconImageSequence": [data_set()]}
    before = everything(archive, **asked)
    archive.stop()
    successor.run("station", "add", "*", "127.0.0.1")
    folder.add_to(successor)
    successor.run("volume", "scan", "NEAR")
    assert len(successor.start().find("IMAGE", ContentLabel="LATE")) == 2
    wait_for(lambda: everything(successor, **asked) == before, interval_s=0.2)
    assert successor.files() == []


def test_damaged_files_and_backups_are_named_and_the_rest_is_taken(archive, successor, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(*series(3)))
    archive.stop()
    folder.damage(study[0], at=300)
    folder.write(folder.path_of(study[1]), folder.read(folder.path_of(study[1]))[:-20])
    folder.write("DEFAULT/Thumbs.db", b"clutter")
    folder.add_to(successor)
    for backup in folder.paths("RECORDS"):
        folder.write(backup, folder.read(backup)[:-6])
    assert "is damaged; choose another" in successor.refuse("volume", "restore", "NEAR", "--confirm", "restore")
    assert successor.run("station", "list") == []
    assert "2 problems" in successor.refuse("volume", "scan", "NEAR")
    assert successor.run("status")["instances"] == 1


def test_a_backup_is_made_daily_and_a_week_of_them_is_kept(archive, folder):
    folder.add_to(archive)
    (first,) = wait_for(lambda: folder.paths("RECORDS"))
    wait_for(lambda: archive.run("volume", "list")[0]["backed_up"])
    ours = [first.replace(first[8:16], f"2020010{day}") for day in range(1, 9)]
    foreign = "RECORDS/20190101T000000Z-00000000.jsonl.gz"
    for path in (*ours, foreign):
        folder.write(path, b"")
    folder.delete(first)
    archive.query_index("UPDATE volumes SET backed_up = backed_up - 86401")
    wait_for(lambda: folder.paths("RECORDS")[:-1] == [foreign, *ours[2:]])
    assert folder.read(folder.paths("RECORDS")[-1])


def test_studies_come_back_in_their_order_of_arrival(archive, successor, tmp_path):
    archive.set(volume_copies=2)
    volumes = [FolderVolume(tmp_path / name).add_to(archive) for name in "ab"]
    archive.store(*(image(PatientID=str(number)) for number in range(12)))
    archive.run("volume", "free", "--all")
    successor.run("station", "add", "*", "127.0.0.1")
    for one in volumes:
        one.add_to(successor)
    assert successor.run("reindex")["files"] == 12
    assert everything(successor.start()) == everything(archive)
    has_copies(successor, A=12, B=12)
