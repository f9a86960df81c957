import pytest

from appliance.jobs import recall
from tests.support import jobs
from tests.support.objects import image, series
from tests.support.volumes import ask_to_migrate, availability, becomes, migrate, uid_of
from tests.support.waiting import wait_for


def test_any_station_that_may_retrieve_brings_a_study_online_and_one_with_the_right_frees_it(archive, folder):
    archive.run("station", "add", "MANAGER", "127.0.0.1", "--rights", "default,migrate")
    study = archive.store(*series(2))
    assert ask_to_migrate(archive, study, 2, "MANAGER") == 0x0110  # There is no volume.
    folder.add_to(archive)
    assert ask_to_migrate(archive, study, 2) == 0x0124
    assert archive.run("job", "list") == []
    assert ask_to_migrate(archive, study, 2, "MANAGER", TransactionUID="1.2.3") == 0
    becomes(archive, study, "NEARLINE")
    jobs.drained(archive)
    assert ask_to_migrate(archive, study, 1) == 0
    jobs.drained(archive)
    assert (availability(archive, study), len(archive.files())) == ("ONLINE", 2)
    assert [(job["kind"], job["done"]) for job in archive.run("job", "list")] == [("recall", 2), ("release", 2)]
    archive.run("study", "pin", uid_of(study))
    assert ask_to_migrate(archive, study, 2, "MANAGER") == 0x0110


def test_a_request_for_an_offline_study_becomes_a_media_request(archive, folder):
    folder.add_to(archive, "--offline")
    migrate(archive, study := archive.store(image()))
    folder.take_away()
    assert [ask_to_migrate(archive, study, 1) for _ in range(2)] == [0, 0]
    wait_for(lambda: [one["volume"] for one in archive.run("volume", "requests")] == ["NEAR"])
    folder.bring_back()
    becomes(archive, study, "ONLINE")


def test_too_many_open_requests_are_refused(archive):
    study = archive.store(image())
    jobs.fill_queue(archive, "recall", recall.LANE, 10_000)
    assert ask_to_migrate(archive, study, 1) == 0x0213
    archive.run("job", "drop", 1)
    assert ask_to_migrate(archive, study, 1) == 0


@pytest.mark.parametrize(
    ("action", "options", "status"),
    [
        (3, {}, 0x0135),
        (0, {}, 0x0135),
        (1, {"QueryRetrieveLevel": "SERIES"}, 0x0115),
        (1, {"QueryRetrieveLevel": ...}, 0x0115),
        (1, {"StudyInstanceUID": "1.2.3"}, 0x0115),
        (1, {"StudyInstanceUID": ""}, 0x0115),
        (1, {"instance": "1.2.3"}, 0x0112),
    ],
)
def test_a_wrong_request_gets_its_status(shared, action, options, status):
    assert ask_to_migrate(shared, shared.store(image()), action, **options) == status
    assert shared.run("job", "list") == []
