"""The policy that copies studies out and frees them, in a live service."""

import subprocess

from appliance.archive.tiers import freeing
from tests.support.objects import image, series, to_bytes
from tests.support.volumes import (
    FolderVolume,
    assert_comes_back,
    availability,
    becomes,
    check_reaches,
    has_copies,
    migrate,
    uid_of,
)
from tests.support.waiting import wait_for


def refusal_to_free(archive, study):
    return archive.refuse("study", "migrate", uid_of(study), "--to", "nearline")


def test_a_study_is_copied_once_it_is_quiet_and_stays_online(archive, volume):
    archive.set(copy_quiet_s=3600)
    old, new = archive.store(*series(2)), archive.store(image())
    wait_for(lambda: archive.query_index("SELECT count(*) FROM stock") == [(2,)])
    archive.query_index(f"UPDATE stock SET arrived = arrived - 3601 WHERE study = '{uid_of(old)}'")
    has_copies(archive, **{volume.name: 2})
    assert all(map(volume.has, old))
    assert not volume.has(new[0])
    assert availability(archive, old) == "ONLINE"


def test_what_was_stored_earlier_gets_as_many_copies_as_are_wanted(archive, tmp_path):
    archive.set(copy_quiet_s=0, duplicates="replace")
    (first,) = archive.store(image())
    archive.store(image(8, **{key: first.get(key) for key in ("SOPInstanceUID", "StudyInstanceUID")}))
    for name in "abc":
        FolderVolume(tmp_path / name).add_to(archive)
    has_copies(archive, A=2, B=0, C=0)
    archive.set(volume_copies=2)
    has_copies(archive, A=2, B=2, C=0)
    archive.set(volume_copies=4)
    has_copies(archive, A=2, B=2, C=2)
    assert "volume_copies is 4, and 3 can be written" in check_reaches(archive, "volumes", "warning")["detail"]
    assert "volume_copies is 4" in refusal_to_free(archive, [first])
    assert len(archive.files()) == 2


def test_the_least_recently_used_go_between_the_marks_and_a_pinned_one_stays(idle, disk, folder):
    disk.mount()
    idle.set(min_free_mb=5, copy_quiet_s=0, high_water_percent=100, low_water_percent=35)
    idle.run("station", "add", "*", "127.0.0.1")
    folder.add_to(idle.start())
    pinned, used, first, second, last = studies = [idle.store(image(1750)) for _ in range(5)]  # 6 MB of about 50.
    idle.run("study", "pin", uid_of(pinned))
    assert_comes_back(idle, used)
    has_copies(idle, NEAR=5)
    assert len(idle.files()) == 5
    idle.set(high_water_percent=55)
    becomes(idle, last, "NEARLINE")
    idle.stop()
    idle.start()
    assert [availability(idle, one) for one in (pinned, used, first, second)] == ["ONLINE"] * 2 + ["NEARLINE"] * 2
    assert "pinned" in refusal_to_free(idle, pinned)
    assert idle.run("volume", "free", "--all")["studies"] == 1
    idle.run("study", "unpin", uid_of(pinned))
    migrate(idle, pinned)
    for study in studies:
        assert_comes_back(idle, study)


def test_the_gate_reopens_by_itself_without_waiting_for_quiet(idle, disk, folder):
    disk.mount()
    idle.set(min_free_mb=20, copy_quiet_s=86400)
    idle.run("station", "add", "*", "127.0.0.1")
    stored = idle.start().store(*[image(1400) for _ in range(5)])
    idle.set(min_free_mb=40)
    assert idle.run("status")["gate"] == "closed"
    folder.add_to(idle)
    wait_for(lambda: idle.run("status")["gate"] == "open")
    idle.store(image())
    assert_comes_back(idle, stored[:1])


def test_the_operator_can_force_the_gate_open_while_serve_is_down(idle, disk, folder):
    disk.mount()
    idle.set(min_free_mb=20)
    idle.run("station", "add", "*", "127.0.0.1")
    idle.start().store(*[image(1400) for _ in range(5)])
    idle.stop()
    idle.set(min_free_mb=40)
    assert "there is no volume" in idle.refuse("volume", "free")
    folder.add_to(idle)
    result = idle.run("volume", "free")
    assert result["gate"] == "open"
    assert len(idle.files()) == 5 - result["files"] < 5


def test_a_copy_that_went_bad_after_it_was_made_does_not_let_the_online_one_go(archive, volume):
    study = archive.store(image())
    migrate(archive, study)
    migrate(archive, study, "online")
    archive.stop()
    volume.damage(study[0])
    assert "damaged" in refusal_to_free(archive, study)
    assert len(archive.files()) == 1
    migrate(archive, study)
    assert volume.has(study[0])


def test_nothing_is_written_to_or_freed_for_a_volume_that_has_gone(archive, folder):
    archive.set(copy_quiet_s=0)
    folder.add_to(archive)
    copied = archive.store(image())
    has_copies(archive, NEAR=1)
    folder.take_away()
    later = archive.store(image())
    assert "volume NEAR is needed" in refusal_to_free(archive, copied)
    assert f"it is not at {folder.path}" in refusal_to_free(archive, later)
    assert "NEAR: it is not at" in check_reaches(archive, "volumes", "warning")["detail"]
    assert len(archive.files()) == 2
    folder.bring_back()
    has_copies(archive, NEAR=2)
    check_reaches(archive, "volumes", "ok")


def test_a_copy_on_the_shelf_is_trusted_only_if_the_site_says_so(archive, folder):
    archive.set(copy_quiet_s=0)
    folder.add_to(archive, "--offline")
    study = archive.store(image())
    has_copies(archive, NEAR=1)
    folder.take_away()
    assert "volume NEAR is needed" in refusal_to_free(archive, study)
    check_reaches(archive, "volumes", "ok")
    archive.set(free_shelved="on")
    migrate(archive, study)
    assert availability(archive, study) == "OFFLINE"


def test_a_full_volume_raises_an_alarm_until_another_takes_over(archive, small_disk, folder):
    small = FolderVolume(small_disk.point).add_to(archive)
    study = archive.store(*series(5, size=1200))
    assert "some of it stays online: volume SMALL: it is full" in refusal_to_free(archive, study)
    assert len(archive.files()) == 5 - len(small.paths()) > 0
    archive.set(copy_quiet_s=0)  # On seeing a new volume, `serve` forgets what failed until it has tried itself.
    assert "it is full" in check_reaches(archive, "volumes", "warning")["detail"]
    folder.add_to(archive)
    has_copies(archive, SMALL=len(small.paths()), NEAR=5 - len(small.paths()))
    check_reaches(archive, "volumes", "ok")
    assert small.paths("DRAFTS") == []
    assert_comes_back(archive, study)


def test_a_read_only_volume_is_passed_over_and_still_read(archive, small_disk, folder):
    FolderVolume(small_disk.point).add_to(archive)
    migrate(archive, first := archive.store(image()))
    wait_for(lambda: subprocess.run(["mount", "-o", "remount,ro", small_disk.point]).returncode == 0)
    second = archive.store(image())
    assert "Read-only file system" in refusal_to_free(archive, second)
    folder.add_to(archive)
    migrate(archive, second)
    for study in (first, second):
        assert_comes_back(archive, study)


def test_an_image_that_arrives_while_its_study_is_freed_stays_and_is_not_taken_for_damage(archive, folder):
    first, late = study = series(2)
    archive.store(first)
    folder.add_to(archive)
    with archive.context().storage() as storage:
        freed = freeing.free_study(storage, uid_of(study), lambda: None, lambda *_: archive.store(late))
    assert (freed.files, freed.obstacle, archive.contents()) == (1, None, [to_bytes(late)])
