import sqlite3
from contextlib import closing

import pytest

from appliance.errors import UnconfirmedError
from appliance.operator import dispatch
from tests.support.objects import CT, image
from tests.support.settings import attended, restore


@pytest.fixture
def old(archive):
    """The UIDs of two studies that a rule lets expire, in an archive that has stopped."""
    stored = archive.store(*(image(Modality=modality, StudyDate="20000101") for modality in ("CT", "CT", "MR")))
    archive.stop()
    archive.query_index("UPDATE instances SET received = '20000101000000.000000+0000'")
    archive.run("retention", "add", "1y", "--when", "Modality=CT")
    return [one.StudyInstanceUID for one in stored[:2]]


def question(archive, *words):
    with pytest.raises(UnconfirmedError) as asked:
        dispatch.execute(attended(archive), list(map(str, words)))
    assert not archive.run("settings")["retention"]
    return asked.value


def test_switching_retention_on_shows_what_would_go_and_holds_only_for_those_studies(archive, old):
    archive.run("study", "pin", old[1])
    first = question(archive, "set", "retention", "on")
    assert [row["uid"] for row in first.shown] == old[:1]
    archive.run("study", "unpin", old[1])
    archive.run("study", "pin", old[0])
    second = question(archive, "set", "retention", "on", "--confirm", first.phrase)
    assert [row["uid"] for row in second.shown] == old[1:]
    assert archive.run("set", "retention", "on", "--confirm", second.phrase)["retention"]


def test_a_script_goes_ahead_and_is_told_and_a_restore_asks_too(archive, old, tmp_path):
    note = archive.run("set", "retention", "on")["note"]
    assert all(part in note for part in ("2 studies", *old))
    archive.run("settings", "backup", tmp_path / "b")
    archive.set(retention="off")
    archive.run("retention", "remove", 1)
    for typed in ("", "restore"):
        asked = question(archive, "settings", "restore", tmp_path / "b", "--confirm", typed)
        assert sorted(row["uid"] for row in asked.shown) == sorted(old)
    assert "retention will delete 2 studies" in restore(archive, tmp_path / "b")


def test_with_nothing_to_delete_nobody_is_asked(idle):
    idle.run("retention", "add", "1y")
    assert "nothing to delete" in dispatch.execute(attended(idle), ["set", "retention", "on"])["note"]


@pytest.mark.parametrize("source", ["settings", "volume"])
def test_a_restore_that_brings_back_a_partition_shows_what_its_retention_would_delete(
    archive, folder, tmp_path, source
):
    archive.run("partition", "add", "CARDIO")
    with archive.peer(CT, called="CARDIO") as peer:
        assert peer.store(stored := image(StudyDate="20000101")).Status == 0
    archive.stop()
    with closing(sqlite3.connect(archive.data / "online/partitions/cardio/index.sqlite")) as db, db:
        db.execute("UPDATE instances SET received = '20000101000000.000000+0000'")
    archive.run("retention", "add", "1y", "--partition", "CARDIO")
    archive.run("set", "retention", "on", "--partition", "CARDIO")
    folder.add_to(archive)
    archive.run("volume", "sync", "NEAR")
    archive.run("settings", "backup", tmp_path / "backup")
    archive.run("partition", "remove", "CARDIO", "--confirm", "remove CARDIO")
    arguments = [tmp_path / "backup"] if source == "settings" else ["NEAR", "--replace-settings"]
    asked = question(archive, source, "restore", *arguments)
    assert "retention will delete 1 study" in str(asked)
    assert stored.StudyInstanceUID in str(asked.shown)
