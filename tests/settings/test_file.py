import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import unmounted_parent
from appliance.settings.data_directory.refusals import MAX_REFUSALS, Refusals
from appliance.settings.file import SettingsFile
from appliance.settings.stations import Station, find_caller


@pytest.fixture
def file(tmp_path):
    made = SettingsFile(tmp_path / "settings.json")
    made.set("ae_title", "PACS")
    return made


def test_concurrent_changes_are_all_kept(file):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: SettingsFile(file.path).add_station(Station(f"S{n}", "127.0.0.1")), range(40)))
    assert len(file.load().stations) == 40


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_editor_reads_the_same(file, encoding):
    file.path.write_bytes(file.path.read_text().replace("\n", "\r\n").encode(encoding))
    assert file.load().settings.ae_title == "PACS"


@pytest.mark.parametrize(
    "content", ["", "[]", "[" * 100_000, '{"settings": {"1": {"name": "min_free_mb", "value": -1}}}'], ids=len
)
def test_a_damaged_file_gives_way_to_its_copy_and_is_kept(file, content):
    file.path.write_text(content)
    assert file.fault()
    file.set("min_free_mb", 7)
    assert (file.fault(), file.load().settings.ae_title, file.load().settings.min_free_mb) == (None, "PACS", 7)
    assert file.path.with_name("settings.json.damaged").read_text() == content


def test_a_lost_file_gives_way_to_its_copy(file):
    file.path.unlink()
    assert file.load().settings.ae_title == "PACS"


def test_with_no_good_copy_a_damaged_file_is_named_and_never_overwritten(file):
    for path in file.path.parent.iterdir():
        path.write_text("{ broken")
    with pytest.raises(ApplianceError, match=r"settings\.json cannot be used"):
        file.set("ae_title", "NEW")
    assert file.path.read_text() == "{ broken"


def test_only_a_sound_edit_by_hand_reaches_the_copy(file):
    for text in (file.path.read_text().replace("PACS", "EDITED"), "{ broken"):
        file.path.write_text(text)
        file.refresh_copy()
    assert file.load().settings.ae_title == "EDITED"


def test_a_later_versions_setting_survives_our_changes(file):
    file.path.write_text(json.dumps({"settings": {"1": {"name": "of_the_future", "value": 1}}}))
    file.set("min_free_mb", 1)
    assert "of_the_future" in file.path.read_text()


def test_the_closest_station_wins():
    stations = [Station("*", "*"), Station("*", "10.0.0.0/8"), Station("*", "10.0.0.1"), Station("CT", "10.0.0.0/8")]
    callers = [("X", "::1"), ("X", "10.0.0.2"), ("X", "10.0.0.1"), ("ct", "10.0.0.1")]
    assert [find_caller(stations, *caller) for caller in callers] == stations


def test_the_list_of_refused_callers_is_bounded_and_keeps_the_newest(tmp_path):
    refusals = Refusals(tmp_path / "refused.json")
    for number in (*range(500), 499):
        refusals.record(f"AE{number}", "127.0.0.1", "why")
    refusals.save()
    kept = Refusals(tmp_path / "refused.json").newest_first()
    assert (len(kept), kept[0]["ae_title"], kept[0]["count"], kept[-1]["ae_title"]) == (
        MAX_REFUSALS,
        "AE499",
        2,
        "AE400",
    )


def test_a_data_directory_is_not_created_on_a_disk_that_fstab_lists_but_is_not_mounted(tmp_path):
    fstab = tmp_path / "fstab"
    fstab.write_text(
        f"# comment\n/dev/a / ext4 defaults 0 1\n/dev/b none swap sw\nLABEL=x {tmp_path}/big\\040disk ext4 nofail\n"
    )
    assert unmounted_parent(tmp_path / "big disk/data", fstab) == tmp_path / "big disk"
    assert unmounted_parent(tmp_path / "other", fstab) is None
