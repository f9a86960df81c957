"""On a host, an older copy of the data disk is never taken for the archive."""

import shutil

import pytest

from tests.support.corrections import people
from tests.support.objects import CT, image
from tests.support.volumes import assert_comes_back, check_reaches, uid_of
from tests.support.waiting import wait_for


def copy_of_the_disk(archive, path):
    archive.stop()
    shutil.copytree(archive.data / "online", path)
    return path


def swap_in(archive, other):
    """Returns where the disk that was in use has gone."""
    (archive.data / "online").rename(taken_out := other.with_name(f"{other.name}-other"))
    other.rename(archive.data / "online")
    return taken_out


def test_an_older_copy_closes_the_gate_until_the_current_disk_is_back(archive, tmp_path):
    archive.store(image(), image())
    old = copy_of_the_disk(archive, tmp_path / "old")
    later = archive.start().store(image())
    archive.stop()
    current = swap_in(archive, old)
    archive.start()
    assert "out of date" in archive.run("status")["gate_reason"]
    assert "disk accept" in check_reaches(archive, "data-disk", "critical")["detail"]
    with archive.peer(CT) as peer:
        assert not peer.accepted
    assert "out of date" in archive.refuse("study", "list")
    swap_in(archive, current)
    wait_for(lambda: archive.run("status")["gate"] == "open")
    assert_comes_back(archive, later)
    assert "is not out of date" in archive.refuse("disk", "accept", "online")


@pytest.mark.parametrize("words", [("edit", "PatientName=Right"), ("delete",)])
def test_a_command_without_serve_makes_earlier_copies_out_of_date(archive, tmp_path, words):
    study = archive.store(image())
    old = copy_of_the_disk(archive, tmp_path / "old")
    archive.run("study", words[0], uid_of(study), *words[1:])
    swap_in(archive, old)
    assert "out of date" in archive.refuse("study", "list")


def test_a_copy_of_a_disk_that_has_only_been_read_since_is_current(archive, tmp_path):
    archive.store(image())
    copy = copy_of_the_disk(archive, tmp_path / "copy")
    archive.run("verify")
    swap_in(archive, copy)
    assert len(archive.run("study", "list")["studies"]) == 1


def test_an_accepted_disk_goes_on_and_takes_in_what_only_the_other_has(archive, tmp_path):
    common = archive.store(image(PatientID="BOTH"))
    old = copy_of_the_disk(archive, tmp_path / "old")
    archive.start().store(image(PatientID="NEWER"))
    archive.run("study", "edit", uid_of(common), "PatientName=Right")
    archive.stop()
    newer = swap_in(archive, old)
    assert "1 image" in archive.refuse("disk", "accept", "online")
    archive.run("disk", "accept", "online", "--confirm", "accept online")
    archive.start().store(image(PatientID="OLDER"))
    assert "holds no archive" in archive.refuse("disk", "import", tmp_path)
    assert "is the data disk" in archive.refuse("disk", "import", archive.data / "online")
    (taken,) = archive.run("disk", "import", newer)["partitions"]
    assert (taken["stored"], taken["corrections"]) == (1, 1)
    assert people(archive) == [("BOTH", "Right", 1), ("NEWER", "Phantom^One", 1), ("OLDER", "Phantom^One", 1)]
    archive.stop()
    swap_in(archive, newer)
    assert "out of date" in archive.refuse("study", "list")
