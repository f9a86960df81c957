"""The gate and the data disk, on a small real file system."""

import json
import subprocess
from datetime import date, timedelta

import pytest

from tests.support.objects import CT, EXPLICIT, image, to_bytes
from tests.support.peer import ECHO, FIND
from tests.support.waiting import wait_for


@pytest.fixture
def small(idle, disk):
    disk.mount()
    idle.run("station", "add", "*", "127.0.0.1")
    idle.set(min_free_mb=20)
    return idle.start()


def storage_result(archive):
    with archive.peer(CT, ECHO) as peer:
        assert peer.echo() == 0
        return peer.results[0]


def fill(disk):
    ballast = disk.point / "ballast"
    subprocess.run(["dd", "if=/dev/zero", f"of={ballast}", "bs=4k", "status=none"], stderr=subprocess.DEVNULL)
    return ballast


def test_status_tells_the_days_until_the_gate_closes(small):
    growth = small.data / "growth.json"
    wait_for(growth.exists)
    small.stop()
    assert "no growth measured yet" in small.try_run("status")[1]
    record, free_mb = json.loads(growth.read_text()), small.run("status")["free_mb"]
    record["free_mb"][str(date.today() - timedelta(10))] = free_mb + 20
    growth.write_text(json.dumps(record))
    assert f"full in {(free_mb - 20) // 2} days" in small.try_run("status")[1]


def test_the_gate_closes_while_a_large_object_streams_and_the_association_lives(small):
    with small.peer(CT) as peer:
        response = peer.store(image(size=4600))
        assert (response.Status, small.drafts(), small.files()) == (0xA710, [], [])
        assert "min_free_mb is 20" in response.ErrorComment
        assert peer.store(image()).Status == 0


def test_a_disk_that_fills_closes_the_gate_for_each_object_and_reopens_by_itself(small, disk):
    (kept,) = small.store(image())
    with small.peer(CT) as peer:
        ballast = fill(disk)
        assert peer.store(image()).Status == 0xA710
        assert storage_result(small) == 2
        assert small.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=kept.StudyInstanceUID)[1] == [to_bytes(kept)]
        small.wait_for_log("the gate is closed")
        ballast.unlink()
        assert peer.store(image()).Status == 0
    assert storage_result(small) == 0


def test_a_really_full_disk_with_the_gate_turned_off_is_a710(small, disk):
    small.set(min_free_mb=0)
    fill(disk)
    with small.peer(CT) as peer:
        assert peer.store(image(size=512)).Status == 0xA710
    assert (small.drafts(), small.files(), small.find("STUDY")) == ([], [], [])


def test_nothing_is_written_to_the_mount_point_of_a_disk_that_is_not_mounted(idle, disk):
    idle.run("station", "add", "*", "127.0.0.1")
    idle.set(min_free_mb=1)
    idle.start()
    assert storage_result(idle) == 2
    assert "not mounted" in idle.refuse("reindex")
    disk.mount()
    (instance,) = idle.store(image())
    with idle.peer(FIND, CT) as peer:
        disk.unmount()
        assert peer.store(image()).Status == 0xA712
        assert peer.find("STUDY")[-1].Status == 0xC004
    assert "not mounted" in idle.run("status")["gate_reason"]
    assert list(disk.point.iterdir()) == []
    disk.mount()
    assert [answer.SOPInstanceUID for answer in idle.find("IMAGE", SOPInstanceUID="")] == [instance.SOPInstanceUID]


def test_a_disk_that_holds_other_things_is_left_alone(idle, disk):
    disk.mount()
    (disk.point / "theirs").touch()
    assert "neither empty nor labelled" in idle.run("status")["gate_reason"]
    assert sorted(path.name for path in disk.point.iterdir()) == ["lost+found", "theirs"]


def test_a_disk_of_a_later_format_is_refused(idle):
    idle.run("status")
    label = idle.data / "online/label.json"
    label.write_text(json.dumps(json.loads(label.read_text()) | {"format": 2}))
    assert "data format 2" in idle.refuse("verify")
