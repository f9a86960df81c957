"""Taking volumes into use and out of it."""

import json
import subprocess
import tarfile

import pydicom.fileset
import pytest

from tests.support import dcmtk
from tests.support.objects import image, series
from tests.support.volumes import FolderVolume, assert_comes_back, check_reaches, fetch, has_copies, migrate, uid_of
from tests.support.waiting import free_port, wait_for


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("A/B {tmp}/x", "1 to 16 letters"),
        ("A {tmp}/no/such", "is not a folder"),
        ("A {tmp}/data/online/x", "part of the online volume"),
        ("A {tmp}/near", "it is the volume NEAR"),
        ("near {tmp}", "NEAR is another volume"),
        ("A nfs://host/x", "name a folder, or a bucket"),
        ("A s3://b", "s3://BUCKET"),
        ("A s3://bucket --offline", "a bucket is near-line"),
        ("A s3://bucket --endpoint https://key:secret@127.0.0.1", "no key or path"),
    ],
)
def test_a_wrong_address_is_named_and_changes_nothing(idle, folder, tmp_path, words, cause):
    folder.add_to(idle)
    assert cause in idle.refuse("volume", "add", *words.format(tmp=tmp_path).split())
    assert [one["name"] for one in idle.run("volume", "list")] == ["NEAR"]
    assert not (tmp_path / "label.json").exists()


def test_a_volume_is_known_by_its_label_wherever_it_is(archive, folder, tmp_path):
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    folder.take_away()
    assert "it has no label" in archive.refuse("volume", "add", "NEAR", folder.path)
    archive.run("volume", "add", "near", folder.path.with_suffix(".shelf"))
    assert_comes_back(archive, study)
    assert list(folder.path.iterdir()) == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 99}, "install a later version"),
        ({"format": float("inf")}, "a whole number"),
        ({"id": "x"}, "not a UUID"),
        ({"name": None}, "1 to 16 letters"),
        ({"kind": "dicom-appliance"}, "its kind is not"),
    ],
)
def test_a_label_that_cannot_be_used_is_refused_with_the_cause(idle, successor, folder, change, cause):
    folder.add_to(idle)
    folder.write("label.json", json.dumps(json.loads(folder.read("label.json")) | change).encode())
    assert cause in successor.refuse("volume", "add", "NEAR", folder.path)
    assert idle.run("volume", "list")[0]["state"] == "absent"


def test_a_retired_volume_is_copied_to_another_and_can_then_go(archive, volume, tmp_path):
    archive.set(copy_quiet_s=0)
    migrate(archive, study := archive.store(*series(2)))
    assert '--confirm "lose 2 files"' in archive.refuse("volume", "remove", volume.name)
    new = FolderVolume(tmp_path / "new").add_to(archive)
    archive.run("volume", "retire", volume.name)
    has_copies(archive, **{volume.name: 2, "NEW": 2})
    archive.run("volume", "remove", volume.name)
    assert (archive.files(), len(volume.paths()), new.paths()) == ([], 2, volume.paths())
    volume.take_away()
    assert_comes_back(archive, study)


def test_what_went_with_a_removed_volume_is_an_alarm_until_it_is_back(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    archive.run("volume", "remove", "NEAR", "--confirm", "lose 1 files")
    check_reaches(archive, "damaged-images", "critical")
    assert fetch(archive, study)[0].Status == 0xA702
    folder.add_to(archive)
    archive.run("volume", "scan", "NEAR")
    check_reaches(archive, "damaged-images", "ok")
    assert_comes_back(archive, study)


def test_volumes_and_pins_outlive_a_restore_and_a_lost_volume_is_asked_for_by_name(archive, folder, tmp_path):
    without = (archive.data / "settings.json").read_bytes()
    archive.run("settings", "backup", tmp_path / "before.json")
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    archive.run("study", "pin", uid_of(archive.store(image())))
    archive.run("settings", "restore", tmp_path / "before.json", "--confirm", "restore")
    assert len(archive.run("volume", "list")) == len(archive.run("study", "pins")) == 1
    (archive.data / "settings.json").write_bytes(without)
    assert "volume NEAR" in fetch(archive, study)[0].ErrorComment
    folder.add_to(archive)
    assert_comes_back(archive, study)


def test_the_keys_of_a_bucket_are_in_no_log_backup_or_bundle(archive, bucket, s3_server, tmp_path):
    bucket.add_to(archive)
    migrate(archive, archive.store(image()))
    archive.run("settings", "backup", tmp_path / "backup.json")
    archive.run("support-bundle", tmp_path / "support.tar.gz")
    with tarfile.open(tmp_path / "support.tar.gz") as bundle:
        bundled = b"".join(bundle.extractfile(member).read() for member in bundle)
    secret = s3_server.secret_key.encode()
    assert bucket.bucket.encode() in bundled
    assert secret not in bundled
    holders = [path for path in tmp_path.rglob("*") if path.is_file() and secret in path.read_bytes()]
    assert [(path.parent.name, path.stat().st_mode & 0o007) for path in holders] == [("keys", 0)]
    archive.run("volume", "remove", "BUCKET", "--confirm", "lose 1 files")
    assert not holders[0].exists()


def test_a_bucket_that_cannot_be_used_is_refused_with_the_cause(idle, bucket, s3_server):
    assert "NoSuchBucket" in idle.refuse("volume", "add", "A", "s3://not-there", "--endpoint", s3_server.endpoint)
    dead = f"http://127.0.0.1:{free_port()}"
    assert "Could not connect" in idle.refuse("volume", "add", "A", bucket.address[0], "--endpoint", dead)
    assert idle.run("volume", "list") == list((idle.data / "keys").iterdir()) == []


def test_an_offline_volume_gets_a_dicomdir_that_others_can_read(archive, folder, successor):
    archive.set(copy_quiet_s=0)
    folder.name = "shelf-01"
    folder.add_to(archive, "--offline")
    dated = {"StudyDate": "20260101", "StudyTime": "1200", "StudyID": "1", "SeriesNumber": 1}
    studies = [archive.store(*series(2, PatientID=name, **dated)) for name in ("A", "B", "A")]
    dicomdir = folder.path / "DICOMDIR"

    def listed():
        records = pydicom.dcmread(dicomdir).DirectoryRecordSequence if dicomdir.exists() else []
        return {"/".join(one.ReferencedFileID) for one in records if "ReferencedFileID" in one}

    wait_for(lambda: len(listed()) == 6)
    assert listed() == set(folder.paths())
    file_set = pydicom.fileset.FileSet(dicomdir)
    assert (file_set.ID, len(file_set.find(PatientID="A", StudyInstanceUID=uid_of(studies[2])))) == ("SHELF_01", 2)
    dcmtk.run("dcmdump", dicomdir)
    verdict = subprocess.run(["dciodvfy", dicomdir], capture_output=True, text=True).stderr
    assert "BasicDirectory" in verdict
    assert "Error" not in verdict
    successor.run("import", folder.path)
    assert sorted(successor.contents()) == sorted(archive.contents())
