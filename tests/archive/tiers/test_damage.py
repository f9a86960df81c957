"""Damage is named by its study, and reaches the log and the alarm whoever finds it."""

import socket
import tarfile

from appliance.archive.database.tables import damage_table
from appliance.operator import storage_log
from appliance.system import updates
from tests.lifecycle.test_adoption import later_version
from tests.support.objects import image, series
from tests.support.volumes import check_reaches, flipped, uid_of


def spoil(path):
    path.write_bytes(flipped(path.read_bytes()))


def test_damage_names_the_study_of_a_current_file_an_earlier_version_and_the_bin(archive):
    archive.set(duplicates="replace")
    current, replaced, binned = archive.store(*series(2)), archive.store(image()), archive.store(image())
    spoilt = [archive.file_of(study[0]) for study in (current, replaced, binned)]
    archive.store(later_version(replaced[0], 8))
    archive.run("study", "delete", uid_of(binned))
    for path in spoilt:
        spoil(path)
    assert "3 problems" in archive.refuse("verify")
    assert [one["study_uid"] for one in archive.run("damage")] == [uid_of(one) for one in (current, replaced, binned)]
    check_reaches(archive, "damaged-images", "critical")
    shown = archive.run("study", "copies", uid_of(current))
    assert [shown[key] for key in ("instances", "online", "damaged", "lost")] == [2, 1, 1, 1]
    assert [one["sop_instance_uid"] for one in shown["damage"]] == [current[0].SOPInstanceUID]
    with archive.context().storage() as storage, storage.partition.reading() as db:
        assert [
            damage_table.count_in_study(db, row) for (row,) in db.execute("SELECT id FROM studies ORDER BY id")
        ] == [1, 0]


def test_damage_that_a_command_meets_is_logged_on_a_host_and_on_the_appliance(archive, tmp_path, monkeypatch):
    first, second = archive.store(*series(2))
    spoil(archive.file_of(first))
    assert "cannot be read" in archive.refuse("instance", "show", first.SOPInstanceUID)
    said = f"instance {first.SOPInstanceUID}: its online copy is damaged"
    assert said in str(archive.run("log", "--level", "error"))
    archive.run("support-bundle", tmp_path / "bundle.tar.gz")
    with tarfile.open(tmp_path / "bundle.tar.gz") as bundle:
        assert said in " ".join(bundle.extractfile("support/log.txt").read().decode().split())
    check_reaches(archive, "damaged-images", "critical")

    spoil(archive.file_of(second))
    monkeypatch.setattr(storage_log, "JOURNAL_SOCKET", str(tmp_path / "journal"))
    monkeypatch.setattr(updates, "is_appliance", lambda: True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
        journal.bind(storage_log.JOURNAL_SOCKET)
        archive.refuse("instance", "show", second.SOPInstanceUID)
        assert journal.recv(1000, socket.MSG_DONTWAIT).startswith(
            f"<3>command: instance {second.SOPInstanceUID}".encode()
        )
