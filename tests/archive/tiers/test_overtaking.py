"""A recall that overtakes other work on a freed file is not taken for damage, which would cast doubt on the disk."""

import logging

import pytest

from appliance.archive.database.tables import instance_table
from appliance.archive.database.tables.volume_table import ONLINE
from appliance.archive.files import DamagedFileError
from appliance.archive.intake.ingest import Announcement, ingest
from appliance.archive.partitions import maintenance
from appliance.archive.partitions.partition import Outcome
from tests.support.objects import CT, EXPLICIT, image, to_bytes
from tests.support.volumes import assert_comes_back, migrate


@pytest.fixture
def study(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(image()))
    return study


@pytest.fixture
def storage(archive, study):
    with archive.context().storage() as storage:
        yield storage


def listening(caplog):
    return caplog.at_level(logging.WARNING, "appliance")


def record(storage, study):
    with storage.reading() as db:
        return instance_table.current_file(db, study[0].SOPInstanceUID)


def send_again(storage, study, title="MODALITY"):
    return ingest(storage, Announcement(CT, study[0].SOPInstanceUID, EXPLICIT, title), [to_bytes(study[0])]).outcome


def test_the_second_of_two_recalls_is_no_repair(archive, storage, study, caplog):
    file = record(storage, study)
    migrate(archive, study, "online")
    with listening(caplog):
        storage.recall(file, lambda: None)
    assert caplog.messages == []
    assert_comes_back(archive, study)


def test_a_file_that_has_come_back_since_it_was_missed_is_not_damaged(archive, storage, study):
    file = record(storage, study)
    fault = DamagedFileError(maintenance.fault_of(storage.partition.files, file))
    migrate(archive, study, "online")
    assert not storage.note_damage(file, ONLINE, fault)
    assert archive.run("damage") == []
    archive.files()[0].unlink()
    assert storage.note_damage(file, ONLINE, fault)


def test_a_file_that_has_come_back_with_another_header_is_not_damaged(archive, storage, study, caplog):
    assert send_again(storage, study, "A_LONGER_TITLE") is Outcome.ONLINE_AGAIN
    migrate(archive, study)
    chosen = record(storage, study)
    migrate(archive, study, "online")
    assert record(storage, study).offset != chosen.offset
    with listening(caplog), storage.open(chosen, lambda: None) as (_, file):
        assert file == record(storage, study)
    assert caplog.messages == []


def test_an_instance_that_is_sent_again_during_its_recall_is_no_repair(archive, storage, study, monkeypatch):
    submit = storage.partition._submit

    def overtaken(commit):
        if commit.damaged:
            migrate(archive, study, "online")
        return submit(commit)

    monkeypatch.setattr(storage.partition, "_submit", overtaken)
    assert send_again(storage, study) is Outcome.ONLINE_AGAIN
    assert_comes_back(archive, study)
    assert archive.run("verify")["problems"] == []
