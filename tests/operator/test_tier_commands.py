"""The commands on volumes and tiers reach the patient that is named, and say only what they did."""

import re

from tests.support.objects import image, series
from tests.support.volumes import FolderVolume, migrate, uid_of


def test_pins_and_moves_of_a_uid_under_two_patients(archive, folder):
    folder.add_to(archive)
    uid = uid_of(archive.store(*series(2, PatientID="ANNA")))
    archive.store(image(PatientID="BERTA", StudyInstanceUID=uid))

    def of_each(key):
        return [archive.run("study", "copies", uid, "--patient", who)[key] for who in ("ANNA", "BERTA")]

    assert re.search("--patient.*ANNA@.*BERTA@", archive.refuse("study", "pin", uid))
    assert re.search("--patient.*ANNA@.*BERTA@", archive.run("study", "migrate", uid, "--to", "online")["note"])
    for to, moved, online in (("nearline", None, [0, 1]), ("nearline", 0, [0, 1]), ("online", None, [2, 1])):
        assert archive.run("study", "migrate", uid, "--to", to, "--patient", "ANNA").get("moved") == moved
        assert of_each("online") == online
    assert "also keeps what other patients have" in archive.run("study", "pin", uid, "--patient", "ANNA")
    assert "pinned already" in archive.run("study", "pin", uid, "--patient", "ANNA")
    assert "for another patient" in archive.refuse("study", "unpin", uid, "--patient", "BERTA")
    assert of_each("pinned") == [True, False]
    archive.run("study", "pin", uid, "--patient", "BERTA")
    archive.run("reindex")
    assert "--patient" in archive.refuse("study", "unpin", uid)
    assert "still keeps" in archive.run("study", "unpin", uid, "--patient", "ANNA")
    assert (of_each("pinned"), archive.run("study", "pins")) == ([False, True], [{"uid": uid}])
    assert archive.run("study", "unpin", uid, "--patient", "BERTA") == "It is no longer pinned."
    assert archive.run("study", "pins") == []
    assert not re.search("ANNA|BERTA", str(archive.run("audit")))


def test_retire_sync_and_free_say_what_they_did(archive, folder, tmp_path):
    folder.add_to(archive)
    study = archive.store(image())
    assert archive.run("volume", "sync", "NEAR").endswith("still wait for their copies: 1.")
    migrate(archive, study)
    assert archive.run("volume", "sync", "NEAR") == "The records are backed up to NEAR."
    assert "no unpinned study is online" in archive.run("volume", "free", "--all")["note"]
    assert archive.run("volume", "retire", "NEAR", "--undo") == "NEAR is not retired; nothing was changed."
    assert "no other volume is in use" in archive.run("volume", "retire", "NEAR")
    assert archive.run("volume", "retire", "NEAR") == "NEAR is retired already; nothing was changed."
    assert "no backup was written" in archive.run("volume", "sync", "NEAR")
    archive.run("volume", "retire", "NEAR", "--undo")
    FolderVolume(tmp_path / "other").add_to(archive)
    assert "`serve` copies its files" in archive.run("volume", "retire", "NEAR")
