"""Two copies of one archive go separate ways, and one takes in what only the other has."""

import shutil

import pytest

from appliance.operator.commands.disks import import_partitions
from appliance.operator.table import FindingsError
from appliance.system.archive_disk import holdings
from tests.support.corrections import and_after_rebuilds, fetched, people
from tests.support.objects import image, save


def store(archive, *instances, options=()):
    for instance in instances:
        archive.run("import", save(instance, archive.data.with_name("file.dcm")), *options)


def split(ours, theirs):
    shutil.copytree(ours.data, theirs.data)
    return theirs.data / "online"


def patient(name):
    return image(PatientID=name, PatientName=name)


def counts(report):
    return [
        [row[key] for key in ("corrections", "stored", "already_stored", "deleted")] for row in report["partitions"]
    ]


def test_images_and_corrections_of_both_halves_hold_afterwards(idle, successor):
    names = ["edited", "deleted", "ours", "new", "binned", "erased", "both", "cardio"]
    edited, deleted, ours, new, binned, erased, both, cardio = map(patient, names)
    idle.run("station", "add", "*", "127.0.0.1")
    idle.run("partition", "add", "CARDIO")
    store(idle, edited, deleted)
    other = split(idle, successor)
    assert not holdings.of(other, beyond=idle.data / "online")

    store(successor, erased, new, binned, both)
    store(successor, cardio, options=["--partition", "CARDIO"])
    successor.run("study", "delete", erased.StudyInstanceUID)
    successor.run("bin", "empty", "--confirm", "erase 1 deletions")
    for instance in (edited, new):
        successor.run("patient", "edit", instance.PatientID, "PatientName=Right")
    for instance in (deleted, binned):
        successor.run("study", "delete", instance.StudyInstanceUID)
    store(idle, ours, both)
    idle.run("study", "delete", both.StudyInstanceUID)
    assert str(holdings.of(other, beyond=idle.data / "online")) == "4 images and 6 corrections"

    idle.start()
    assert counts(import_partitions(idle.context(), other)) == [[6, 1, 0, 2], [0, 1, 0, 0]]
    assert counts(import_partitions(idle.context(), other)) == [[0, 0, 1, 2], [0, 0, 1, 0]]
    for _ in and_after_rebuilds(idle):
        assert people(idle) == [("edited", "Right", 1), ("new", "Right", 1), ("ours", "ours", 1)]
    assert fetched(idle, [new])[0].PixelData == new.PixelData
    assert [one["instances"] for one in idle.run("partition", "list")] == [3, 1]
    idle.run("correction", "undo", 7)
    assert fetched(idle, [binned])[0].PatientID == "binned"


def test_what_is_erased_after_it_was_taken_in_does_not_come_back(idle, successor):
    store(idle, image())
    other = split(idle, successor)
    store(successor, late := image())
    import_partitions(idle.context(), other)
    received = "SELECT received FROM instances ORDER BY id"
    assert idle.query_index(received) == successor.query_index(received)
    idle.run("study", "delete", late.StudyInstanceUID)
    idle.run("bin", "empty", "--confirm", "erase 1 deletions")
    assert counts(import_partitions(idle.context(), other)) == [[0, 0, 0, 1]]
    assert len(idle.files()) == 1


def test_all_that_is_left_behind_is_reported_and_the_rest_is_stored(idle, successor, folder):
    store(idle, image())
    other = split(idle, successor)
    damaged, disputed, freed, sound = (image() for _ in range(4))
    store(successor, damaged, disputed, freed, sound)
    with successor.file_of(damaged).open("r+b") as file:
        file.seek(-1, 2)
        file.write(b"?")
    folder.add_to(successor)
    successor.run("study", "migrate", freed.StudyInstanceUID, "--to", "nearline")
    successor.run("partition", "add", "CARDIO")
    store(successor, image(), options=["--partition", "CARDIO"])
    disputed.PatientName = "Another"
    store(idle, disputed)

    with pytest.raises(FindingsError, match="keep that disk") as raised:
        import_partitions(idle.context(), other)
    assert counts(raised.value.data) == [[0, 1, 0, 0]]
    causes = ["checksum", "other content", "volume scan", "--folder cardio"]
    assert all(cause in text for cause, text in zip(causes, raised.value.data["failed"], strict=True))
