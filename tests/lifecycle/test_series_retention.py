import json

import pytest

from appliance.settings import takeover
from tests.lifecycle.test_compression import take_in
from tests.lifecycle.test_retention import came_in_2001
from tests.support.objects import image, series
from tests.support.volumes import assert_comes_back, check_reaches, has_copies, migrate, uid_of
from tests.support.waiting import wait_for

THIN = ("--when", "SeriesDescription=THIN*")


def thick_and_thin(**values):
    """The two series of one study."""
    thick = series(2, SeriesDescription="THICK", StudyDate="20010101", **values)
    thin = series(2, SeriesDescription="THIN 0.6", StudyDate="20010101", **values)
    for instance in thin:
        instance.StudyInstanceUID = uid_of(thick)
    return thick, thin


def would_go(archive):
    return {one.get("series") or one["uid"] for one in archive.run("retention", "run", "--dry-run")}


def stored(archive):
    return {answer.SeriesInstanceUID for answer in archive.find("SERIES", SeriesInstanceUID="")}


def test_only_old_series_that_match_and_that_nothing_keeps_expire(idle):
    names = ("OLD", "PINNED", "FOREVER", "LONGER", "RECENT", "DATED")
    studies = {name: thick_and_thin(PatientID=name) for name in names}
    for instance in studies["DATED"][1]:
        instance.SeriesDate = "20990101"
    everything = [instance for thick, thin in studies.values() for instance in thick + thin]
    take_in(idle, everything)
    came_in_2001(
        idle, [one for one in everything if one.SeriesInstanceUID != studies["RECENT"][1][0].SeriesInstanceUID]
    )
    idle.run("study", "pin", uid_of(studies["PINNED"][0]))
    idle.run("retention", "add", "99y")
    idle.run("retention", "add", "forever", "--when", "PatientID=FOREVER")
    idle.run("retention", "series", "add", "90d", *THIN)
    longer = idle.run("retention", "series", "add", "90y", *THIN, "--when", "PatientID=LONGER")
    assert would_go(idle) == {studies["OLD"][1][0].SeriesInstanceUID}

    idle.run("retention", "add", "1y")
    idle.run("retention", "remove", 1)
    assert would_go(idle) == {uid_of(studies["OLD"][0])}  # The others wait for their thin series.
    idle.set(retention="on")
    code, shown, _ = idle.try_run("retention", "series", "remove", longer["id"], "--confirm", "yes")
    assert (code, [name for name in names if uid_of(studies[name][0]) in shown]) == (1, ["LONGER"])


@pytest.mark.parametrize("when", [[], ["--when", "PatientID=A"], ["--when", "SeriesDescription=*"]])
def test_a_rule_that_would_take_every_series_of_a_study_is_refused(idle, when):
    assert "tells series apart" in idle.refuse("retention", "series", "add", "1y", *when)


def test_a_series_is_deleted_from_every_tier_and_does_not_return(archive, folder):
    folder.add_to(archive)
    archive.set(copy_quiet_s=0)
    thick, thin = thick_and_thin()
    archive.store(*thick, *thin)
    has_copies(archive, **{folder.name: 4})
    migrate(archive, thick)
    came_in_2001(archive, thin)
    archive.stop()
    archive.run("retention", "series", "add", "1y", *THIN)
    _, listed, question = archive.try_run("retention", "run")
    assert (thin[0].SeriesInstanceUID in listed, "delete 1 series" in question) == (True, True)
    assert archive.run("retention", "run", "--confirm", question.split('"')[1]).startswith("1 series")
    assert f"series {thin[0].SeriesInstanceUID} of study {uid_of(thin)} is deleted" in str(archive.run("audit"))
    for path in archive.partition.glob("index.sqlite*"):
        path.unlink()
    archive.run("reindex")  # It finds the series on the volume still.
    assert stored(archive.start()) == {thick[0].SeriesInstanceUID}
    wait_for(lambda: len(folder.paths()) == 2)
    assert archive.run("verify")["problems"] == []
    assert_comes_back(archive, thick)


def test_serve_deletes_series_but_not_from_many_studies_at_once(archive):
    thick, thin = thick_and_thin(PatientID="FIRST")
    many = [image(SeriesDescription="THIN", StudyDate="20010101") for _ in range(21)]
    came_in_2001(archive, archive.store(*thick, *thin, *many))
    archive.set(retention="on")
    added = archive.run("retention", "series", "add", "1y", *THIN, "--when", "PatientID=FIRST")
    wait_for(lambda: thin[0].SeriesInstanceUID not in stored(archive))
    archive.run("retention", "series", "add", "1y", *THIN)
    assert "21 series have expired at once" in check_reaches(archive, "retention", "warning")["detail"]
    assert (added["id"], len(stored(archive))) == (1, 22)


def test_a_restore_shows_the_series_that_its_rules_would_delete(idle, tmp_path):
    thick, thin = thick_and_thin()
    came_in_2001(idle, take_in(idle, thick + thin))
    idle.set(retention="on")
    idle.run("settings", "backup", without := tmp_path / "without")
    idle.run("retention", "series", "add", "1y", *THIN)
    idle.run("settings", "backup", with_rule := tmp_path / "with")
    assert not json.loads((idle.data / "settings.json").read_text()).get("retention_rules")
    idle.run("settings", "restore", without, "--confirm", "restore")
    assert idle.run("retention", "series", "list") == []
    _, shown, question = idle.try_run("settings", "restore", with_rule)
    assert (thin[0].SeriesInstanceUID in shown, "will delete 1 series" in question) == (True, True)


def test_a_takeover_never_joins_one_sides_switch_with_the_others_series_rules():
    switch = {"settings": {"1": {"name": "retention", "value": True}}}
    rules = {"series_retention_rules": {"1": {"keep": "1y", "when": {"Modality": "OT"}}}}
    assert takeover.merged(switch, rules) == switch
    assert takeover.merged(rules, switch) == rules | {"settings": {}}
