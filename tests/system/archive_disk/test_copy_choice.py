from dataclasses import replace
from pathlib import Path

import pytest

from appliance.system.archive_disk.copy_choice import DiskCopy, choose_copy, pair_up
from appliance.system.archive_disk.progress import Progress, Record
from appliance.system.storage.disks import Device
from appliance.system.storage.superblock import Superblock
from tests.support.disks import MemoryDisk

REPORT = """/dev/sdb:
          Magic : a92b4efc
        Version : 1.2
     Array UUID : 5a1c0e1f:0b7d44aa:91c3d2e0:77f0a1b2
           Name : appliance:data
    Data Offset : 2048 sectors
    Device UUID : 0c9e77aa:12345678:9abcdef0:0fedcba9
    Update Time : Mon May  6 07:08:00 2030
         Events : 19

   Device Role : Active device 0
   Array State : AA ('A' == active, '.' == missing, 'R' == replacing)
"""


def member(name, **fields):
    return replace(Superblock.parse(REPORT), member=name, **{"role": name} | fields)


def device(name):
    return Device(Path("/dev", name), 1 << 30)


def half(name, stamp, **fields):
    return DiskCopy((device(name),), (member(name, **fields),), "fs", stamp)


def single(name, stamp):
    return DiskCopy((device(name),), (), "fs", stamp)


def mirror(stamp):
    return DiskCopy((device("a"), device("b")), (member("a"), member("b")), "fs", stamp)


def choice(*copies, record, was_last=True):
    """The name of the chosen copy, or the reason for waiting."""
    chosen = choose_copy(copies, record, was_last=was_last)
    return chosen.name if isinstance(chosen, DiskCopy) else chosen.reason


def test_a_superblock_is_read_from_mdadms_report():
    whole = Superblock.parse(REPORT)
    assert (whole.events, whole.data_offset_bytes, whole.is_complete, whole.ran_alone) == (19, 1 << 20, True, False)
    assert Superblock.parse(REPORT.replace("AA (", "A. (")).ran_alone
    assert not Superblock.parse(REPORT + "Recovery Offset : 512 sectors").is_complete
    assert not Superblock.parse(REPORT.replace("Active device 0", "spare")).is_complete


@pytest.mark.parametrize(
    ("second", "copies"),
    [
        ({}, ["b and a"]),
        ({"is_complete": False}, ["a and b"]),
        ({"is_complete": False, "events": 3}, ["a"]),
        ({"events": 20}, ["b", "a"]),
        ({"updated": "another day"}, ["b", "a"]),
        ({"ran_alone": True}, ["b", "a"]),
        ({"role": "a"}, ["b", "a"]),
        ({"array": "another"}, ["b", "a"]),
    ],
)
def test_only_members_that_were_written_together_are_joined(second, copies):
    assert [one.name for one in pair_up({device("b"): member("b", **second), device("a"): member("a")})] == copies


@pytest.mark.parametrize("behind", [half("a", 5), half("a", 5, events=99, ran_alone=True), single("a", 5), mirror(0)])
def test_a_copy_that_is_behind_is_never_taken(behind):
    record = Record(9, ["c"], is_final=True)
    assert "is out of date" in choice(behind, record=record)
    assert "`disk accept a`" in choice(behind, record=record)
    assert choice(behind, half("c", 9), record=record) == "c"


def test_after_a_power_cut_half_a_mirror_needs_its_other_half():
    record = Record(9, ["a", "b"])
    assert "the other half may hold more" in choice(half("a", 9), record=record)
    assert "the other half may hold more" in choice(half("a", 9), half("b", None), record=record)
    assert choice(half("a", 9), half("b", 9, events=22, ran_alone=True), record=record) == "b"
    assert choice(mirror(9), record=record) == "a and b"


@pytest.mark.parametrize("record", [Record(9, ["a", "b"], is_final=True), Record(9, ["a"]), Record(8, ["a"])])
def test_half_a_mirror_that_is_known_to_be_current_is_taken(record):
    assert choice(half("a", 9), record=record) == "a"


@pytest.mark.parametrize(
    "copies",
    [(half("a", 9, ran_alone=True), half("b", 9, events=50, ran_alone=True)), (single("a", 9), single("b", 9))],
)
def test_copies_that_may_both_have_been_written_are_left_to_the_engineer(copies):
    assert "may differ" in choice(*copies, record=Record(9, is_final=True))


def test_a_new_system_disk_takes_a_whole_archive_and_asks_about_half():
    assert choice(mirror(0), record=None, was_last=False) == "a and b"
    assert choice(single("a", 0), record=None, was_last=False) == "a"
    assert "may hold more" in choice(half("a", 0, ran_alone=True), record=None, was_last=False)


def test_an_updated_system_disk_goes_on_with_the_half_that_was_running_alone():
    assert choice(half("a", 0, ran_alone=True), record=None) == "a"
    assert "may hold more" in choice(half("a", 0), record=None)


def test_an_archive_that_was_wiped_or_replaced_does_not_come_back_unasked():
    assert "earlier archive" in choice(half("a", 9), record=Record(9, ["a"]), was_last=False)


def test_a_copy_that_cannot_be_read_is_not_taken():
    assert "disk repair" in choice(single("a", None), record=None)


def test_only_a_member_that_was_not_written_after_it_left_rejoins():
    record = Record(1, ["a", "b"]).advanced(2, [member("b", events=21)], is_final=False)
    record = record.advanced(3, [member("b", events=500)], is_final=False)
    assert record.may_rejoin(member("a"))
    assert not record.may_rejoin(member("a", ran_alone=True))
    assert not record.may_rejoin(member("a", events=40))
    assert not record.may_rejoin(member("c"))


@pytest.fixture
def disk(disk, monkeypatch):
    if isinstance(disk, MemoryDisk):  # Root of a user namespace may not write the attributes that only root may.
        monkeypatch.setattr("appliance.system.archive_disk.progress.XATTR_NAMESPACE", "security")
    return disk


def test_a_clone_falls_behind_and_another_machine_cannot_advance_it(tmp_path, disk, new_disk):
    disk.mount()
    ours, another = Progress(tmp_path / "ours.json", "1" * 32), Progress(tmp_path / "another.json", "2" * 32)
    ours.advance("fs", disk.point, [])
    disk.unmount()
    disk.copy_to(clone := new_disk(disk.point))
    disk.mount()
    ours.advance("fs", disk.point, [])
    assert choice(single("a", ours.stamp_on(disk.point)), record=ours.record("fs")) == "a"
    disk.unmount()

    clone.mount()
    another.advance("fs", disk.point, [])
    assert "out of date" in choice(single("a", ours.stamp_on(disk.point)), record=ours.record("fs"))


def test_the_record_does_not_run_ahead_of_a_disk_that_has_gone(tmp_path, disk):
    progress = Progress(tmp_path / "progress.json", "1" * 32)
    disk.mount()
    progress.advance("fs", disk.point, [])
    stamp = progress.stamp_on(disk.point)
    disk.unmount()
    progress.advance("fs", disk.point, [], is_final=True)
    assert progress.record("fs") == Record(stamp)
