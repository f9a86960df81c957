"""A record of the journal that is damaged or lost is restored, or else reported with its study."""

import hashlib
import json

import pytest

from tests.support.corrections import and_after_rebuilds, fetched, people
from tests.support.objects import image
from tests.support.volumes import check_reaches, uid_of
from tests.support.waiting import wait_for

DAMAGES = {
    "flipped": lambda path: path.write_bytes(path.read_bytes().replace(b"who", b"wha")),
    "zeroed": lambda path: path.write_bytes(bytes(len(path.read_bytes()))),
    "gone": lambda path: path.unlink(),
}


def record(archive, number):
    return archive.partition / f"corrections/{number:08d}.json"


def lose_with_the_index(archive, number, damage="zeroed"):
    archive.stop()
    DAMAGES[damage](record(archive, number))
    (archive.partition / "index.sqlite").unlink()


def rename(archive, study, name):
    return archive.run("study", "edit", uid_of(study), f"PatientName={name}")["id"]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_lost_record_raises_an_alarm_that_names_its_study_until_it_is_dismissed(archive, damage):
    study = archive.store(image())
    rename(archive, study, "Right")
    lose_with_the_index(archive, 1, damage)
    archive.start()
    assert uid_of(study) in check_reaches(archive, "corrections", "critical")["detail"]
    assert uid_of(study) in archive.try_run("verify")[1]
    assert rename(archive, study, "Right") == 2
    assert "is not lost" in archive.refuse("correction", "dismiss", 2)
    assert uid_of(study) in archive.refuse("correction", "dismiss", 1)
    archive.run("correction", "dismiss", 1, "--confirm", "dismiss 1")
    check_reaches(archive, "corrections", "ok")
    assert (archive.run("verify")["problems"], people(archive)) == ([], [("P1", "Right", 1)])


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_lost_record_comes_back_from_a_volume_in_its_own_place(archive, folder, number):
    folder.add_to(archive)
    study, deleted = archive.store(image()), archive.store(image(PatientID="BACK"))
    rename(archive, study, "First")
    rename(archive, study, "Second")
    archive.run("correction", "undo", archive.run("study", "delete", uid_of(deleted))["id"])
    wait_for(lambda: len(folder.paths("DEFAULT/CORRECT")) == 4)
    whole = record(archive, number).read_bytes()
    lose_with_the_index(archive, number)
    if number % 2:  # The first release kept no such list.
        (archive.partition / "corrections.list").unlink()
    archive.start()
    check_reaches(archive, "corrections", "ok")
    assert record(archive, number).read_bytes() == whole
    assert people(archive) == [("BACK", "Phantom^One", 1), ("P1", "Second", 1)]
    assert (fetched(archive, study)[0].PatientName, archive.run("bin", "list")) == ("Second", [])


def test_reindex_restores_a_lost_record_under_its_own_number(archive, folder):
    folder.add_to(archive)
    study = archive.store(image())
    for name in ("First", "Second"):
        rename(archive, study, name)
    wait_for(lambda: len(folder.paths("DEFAULT/CORRECT")) == 2)
    lose_with_the_index(archive, 1)
    archive.run("reindex")
    assert [one["id"] for one in archive.run("correction", "list")] == [2, 1]
    assert archive.run("study", "show", uid_of(study))["patient_name"] == "Second"


def test_a_damaged_record_is_written_again_from_the_index_unasked(archive):
    rename(archive, archive.store(image()), "Right")
    archive.stop()
    whole = record(archive, 1).read_bytes()
    DAMAGES["zeroed"](record(archive, 1))
    archive.start()
    wait_for(lambda: record(archive, 1).read_bytes() == whole)


def later_record(archive, **fields):
    """Record 1 again, as a later version might write record 2."""
    own = json.loads(record(archive, 1).read_bytes().splitlines()[0])
    own["edits"][0] |= {"identities": [["P1", "", "Right", "", ""]], "changes": {"PatientName": "Later"}, "new": 1}
    line = json.dumps(own | {"id": "f" * 32} | fields).encode()
    record(archive, 2).write_bytes(content := b"%b\n%b\n" % (line, hashlib.sha256(line).hexdigest().encode()))
    return content


@pytest.mark.parametrize("fields", [{"action": "split"}, {"format": 2}])
def test_a_later_versions_kind_of_record_is_kept_and_reported_but_not_applied(archive, folder, fields):
    folder.add_to(archive)
    study = archive.store(image())
    rename(archive, study, "Right")
    content = later_record(archive, **fields)
    assert uid_of(study) in check_reaches(archive, "corrections", "critical")["detail"]
    wait_for(lambda: content in map(folder.read, folder.paths("DEFAULT/CORRECT")))
    assert archive.run("correction", "list")[0]["state"] == "needs a later version"
    for _ in and_after_rebuilds(archive):
        assert (people(archive), record(archive, 2).read_bytes()) == ([("P1", "Right", 1)], content)


def test_a_later_versions_added_fields_are_kept_and_the_record_is_applied(archive, folder):
    folder.add_to(archive)
    rename(archive, archive.store(image()), "Right")
    content = later_record(archive, reason="typo")
    wait_for(lambda: people(archive) == [("P1", "Later", 1)])
    wait_for(lambda: content in map(folder.read, folder.paths("DEFAULT/CORRECT")))
