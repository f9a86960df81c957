import json
import random
import shutil
import time
from types import SimpleNamespace

import pytest

from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.volumes.volume import _Check
from appliance.encoding.dataset import part10
from appliance.lifecycle import scrubber
from tests.support.objects import image, series
from tests.support.volumes import (
    FolderVolume,
    assert_comes_back,
    check_reaches,
    flipped,
    has_copies,
    migrate,
)
from tests.support.waiting import wait_for


def a_month_passes(archive):
    wait_for(lambda: archive.query_index("SELECT 1 FROM volumes WHERE id = ''"))
    archive.query_index("UPDATE volumes SET scrubbed = scrubbed - 31 * 86400")


def test_the_scheduled_scrub_repairs_a_flipped_bit_on_either_side(archive, volume):
    archive.set(copy_quiet_s=0)
    study = archive.store(*series(3))
    has_copies(archive, **{volume.name: 3})
    online, good = archive.file_of(study[0]), archive.file_of(study[0]).read_bytes()
    online.write_bytes(flipped(good))
    volume.damage(study[1])
    volume.delete(volume.path_of(study[2]))
    code, out, err = archive.try_run("--json", "verify")
    assert (code, len(json.loads(out)["problems"]), "`scrub` repairs" in err) == (1, 3, True)
    a_month_passes(archive)
    wait_for(lambda: online.read_bytes() == good and all(map(volume.has, study)), interval_s=0.2)
    wait_for(lambda: archive.run("damage") == [])
    assert archive.run("verify")["problems"] == []
    assert f"instance {study[0].SOPInstanceUID}: its online copy is repaired" in archive.log


def test_one_volume_repairs_another_while_the_study_stays_near_line(archive, tmp_path):
    archive.set(volume_copies=2)
    one, two = (FolderVolume(tmp_path / name).add_to(archive) for name in ("one", "two"))
    migrate(archive, study := archive.store(*series(2)))
    archive.stop()
    one.damage(study[0], at=3)  # In the preamble, which the data set's checksum does not cover.
    two.damage(study[1])
    assert archive.run("scrub") == {"copies": 4, "found_damaged": 2, "absent": [], "not_repaired": []}
    assert [one.read(path) for path in one.paths()] == [two.read(path) for path in two.paths()]
    assert (archive.files(), archive.run("verify")["problems"]) == ([], [])


def test_a_repair_waits_for_the_volume_with_the_good_copy(archive, folder):
    archive.set(copy_quiet_s=0)
    folder.add_to(archive, "--offline")
    study = archive.store(image())
    has_copies(archive, NEAR=1)
    folder.take_away()
    archive.files()[0].write_bytes(b"")
    a_month_passes(archive)
    check_reaches(archive, "damaged-images", "warning")
    folder.bring_back()
    check_reaches(archive, "damaged-images", "ok")
    assert archive.run("verify")["problems"] == []
    assert_comes_back(archive, study)


def test_what_cannot_be_repaired_raises_an_alarm_also_without_volumes(archive):
    study = archive.store(*series(2))
    archive.files()[1].write_bytes(flipped(archive.files()[1].read_bytes()))
    a_month_passes(archive)
    check_reaches(archive, "damaged-images", "critical")
    (found,) = archive.run("damage")
    assert (found["sop_instance_uid"], found["where"]) == (study[1].SOPInstanceUID, "online")
    assert "1 could not be repaired" in archive.refuse("scrub")
    archive.store(study[1])
    check_reaches(archive, "damaged-images", "ok")


def test_a_lost_stub_file_is_made_again(archive, folder):
    folder.add_to(archive)
    migrate(archive, archive.store(image()))
    (stub,) = archive.partition.rglob("*.card")
    before = stub.read_bytes()
    stub.write_bytes(flipped(before, 40))
    assert "1 problem" in archive.refuse("verify")
    archive.run("scrub")
    assert stub.read_bytes() == before


def test_any_changed_bit_or_length_of_a_copy_is_found(archive, folder):
    folder.add_to(archive)
    migrate(archive, archive.store(image(200)))
    (path,) = folder.paths()
    good, rng = folder.read(path), random.Random(6)
    file = StoredFile.of(1, *part10.parse_meta(good))

    def check(content):
        checking, step = _Check(path, file), rng.choice([1000, 65536, 10**6])
        for at in range(0, len(content), step):
            checking.take(content[at : at + step])
        return checking.conclude()

    assert {check(good) for _ in range(10)} == {file.offset}
    spoilt = [flipped(good, at) for at in [*range(file.offset), *rng.sample(range(len(good)), 50)]]
    for content in [*spoilt, b"", good[:100], good[: file.offset], good[:-1], good + b"\0"]:
        with pytest.raises(DamagedFileError):
            check(content)


class Timeout:
    """Stands in for the event on which the scrub waits, and for the clock."""

    now = 1000.0

    def wait(self, seconds):
        self.now += seconds


def test_the_scrub_keeps_to_its_rate_and_goes_on_where_it_was(archive, monkeypatch):
    archive.store(*series(4, size=1024))  # 2 MB each.
    a_month_passes(archive)
    archive.stop()
    archive.set(scrub_mb_per_s=1)
    archive.query_index("UPDATE volumes SET scrubbed = 1, scrub_after = 1")
    clock = Timeout()
    monkeypatch.setattr(scrubber, "time", SimpleNamespace(time=time.time, monotonic=lambda: clock.now))
    with archive.context().storage() as storage:
        working = scrubber.Scrubber(storage, clock, lambda: None)
        assert [working.scrub_a_while() for _ in range(3)] == [True, True, False]
    assert 6 <= clock.now - Timeout.now < 8


def test_a_file_that_a_volume_keeps_refusing_is_reported_and_the_pass_goes_on(archive, folder):
    archive.set(copy_quiet_s=0)
    folder.add_to(archive)
    study = archive.store(*series(2))
    has_copies(archive, NEAR=2)
    path = folder.path / folder.path_of(study[0])
    path.unlink()
    path.symlink_to(path)
    folder.damage(study[1])
    a_month_passes(archive)
    archive.wait_for_log(f"{study[1].SOPInstanceUID}: its copy on volume NEAR is damaged")
    check_reaches(archive, "damaged-images", "warning")
    assert study[0].SOPInstanceUID in {one["sop_instance_uid"] for one in archive.run("damage")}


def test_a_copy_is_repaired_on_a_volume_that_takes_nothing_new(archive, small_disk):
    small = FolderVolume(small_disk.point).add_to(archive)
    migrate(archive, study := archive.store(image()))
    migrate(archive, study, "online")
    archive.stop()
    (small.path / "filler").write_bytes(bytes(shutil.disk_usage(small.path).free - (1 << 20)))
    assert archive.run("volume", "list")[0]["state"] == "full"
    small.damage(study[0])
    assert (archive.run("scrub")["found_damaged"], small.has(study[0])) == (1, True)
