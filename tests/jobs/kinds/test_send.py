import socket
import threading

import pytest
from pynetdicom import evt

from appliance.daemon.serve import SHUTDOWN_GRACE_S
from tests.support import dcmtk
from tests.support.jobs import reaches, send
from tests.support.objects import data_set_bytes, image, series, to_bytes
from tests.support.waiting import free_port, wait_for


def uids(requests):
    return [request.AffectedSOPInstanceUID for request in requests]


@pytest.fixture
def silent(archive):
    """The station SILENT takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        archive.run("station", "add", "SILENT", "127.0.0.1", listener.getsockname()[1])
        yield listener


def test_a_study_that_was_queued_while_the_service_was_down_reaches_dcmtk_bit_for_bit(archive, tmp_path):
    study, port = archive.store(*series(3)), free_port()
    archive.stop()
    archive.run("station", "add", "DEST", "127.0.0.1", port)
    job = send(archive, study)
    archive.run("reindex")
    assert archive.run("status")["queue"] == {"pending": 1, "failed": 0}
    (tmp_path / "out").mkdir()
    with dcmtk.storescp(port, "+B", "-od", tmp_path / "out"):
        assert reaches(archive.start(), job, "done")["done"] == 3
    assert sorted(map(data_set_bytes, (tmp_path / "out").iterdir())) == sorted(map(to_bytes, study))


def test_each_level_sends_what_it_names_and_a_study_shares_an_association(archive, destination):
    first, other = series(2, PatientID="ID-7"), series(1, PatientID="ID-7")
    second = series(2, PatientID="ID-7", StudyInstanceUID=first[0].StudyInstanceUID)
    archive.store(*first, *second, *other, image())
    for level, key, expected, associations in (
        ("instance", first[1].SOPInstanceUID, first[1:], 1),
        ("series", second[0].SeriesInstanceUID, second, 1),
        ("study", first[0].StudyInstanceUID, first + second, 1),
        ("patient", "ID-7", first + second + other, 2),
    ):
        peer = destination(archive)
        for job in archive.run(level, "send", key, "dest"):
            reaches(archive, job, "done")
        assert sorted(uids(peer.requests)) == sorted(one.SOPInstanceUID for one in expected)
        assert peer.ended() == ["released"] * associations
    assert "ID-7" not in str(archive.run("audit")) + str(archive.run("job", "list")) + archive.log


def test_what_cannot_be_meant_is_refused(archive, destination):
    destination(archive)
    archive.store(image(PatientName="One^A"), image(PatientName="Other^B"))
    assert "stands for 2 people" in archive.refuse("patient", "send", "P1", "DEST")
    assert "no wildcard" in archive.refuse("patient", "send", "P*", "DEST")
    assert "no wildcard" in archive.refuse("study", "send", " ", "DEST")
    assert "nothing is stored" in archive.refuse("study", "send", "1.2.3", "DEST")
    assert "has a port to call" in archive.refuse("study", "send", "1.2.3", "NOBODY")
    assert "give one of" in archive.refuse("job", "retry")
    assert archive.run("job", "list") == []


def test_a_warning_is_sent_a7xx_is_tried_again_and_an_error_fails_only_its_instance(archive, destination):
    archive.set(retry_interval_s=1)
    warned, full, wrong, plain = study = archive.store(*series(4))
    answers = {warned.SOPInstanceUID: [0xB000], full.SOPInstanceUID: [0xA700, 0], wrong.SOPInstanceUID: [0xC000, 0]}
    peer = destination(archive, on_store=lambda event: answers.get(event.request.AffectedSOPInstanceUID, [0]).pop(0))
    job = reaches(archive, send(archive, study), "failed")
    assert (job["done"], job["failures"]) == (3, [{"uid": wrong.SOPInstanceUID, "reason": "the peer answered C000"}])
    archive.run("job", "retry", job["id"])
    reaches(archive, job, "done")
    assert uids(peer.requests) == [one.SOPInstanceUID for one in (warned, full, wrong, plain, full, wrong)]


def test_an_instance_that_breaks_the_association_does_not_hold_up_the_rest(archive, destination):
    archive.set(retry_count=0)
    study = archive.store(*series(3))

    def on_store(event):
        if event.request.AffectedSOPInstanceUID == study[0].SOPInstanceUID:
            event.assoc.abort()
        return 0

    destination(archive, on_store=on_store)
    job = reaches(archive, send(archive, study), "failed")
    assert (job["done"], job["reason"]) == (2, "DEST: the peer sent A-ABORT")


def test_a_dead_stations_jobs_join_the_retry_list_raise_an_alarm_and_are_retried_or_dropped(archive, destination):
    def alarm():
        return next(one for one in archive.run("health")["checks"] if one["id"] == "failed-jobs")

    archive.set(retry_count=2, retry_interval_s=1)
    archive.run("station", "add", "DEST", "127.0.0.1", free_port())
    jobs = [send(archive, archive.store(image())) for _ in range(3)]
    for job in jobs:
        failed = reaches(archive, job, "failed")
        assert (failed["attempts"], "nothing listens there" in failed["reason"]) == (3, True)
    wait_for(lambda: alarm()["detail"] == "DEST: 3 failed")

    peer = destination(archive)
    archive.run("job", "drop", jobs[0]["id"])
    assert "dropped already" in archive.refuse("job", "retry", jobs[0]["id"])
    assert "drop jobs" in archive.refuse("job", "drop", "--all")
    assert len(archive.run("job", "retry", "--station", "dest")) == 2
    wait_for(lambda: len(archive.run("job", "list", "--state", "done")) == 2)
    assert len(peer.requests) == 2
    wait_for(lambda: alarm()["state"] == "ok")


def test_a_silent_station_delays_no_other_and_its_running_job_can_be_dropped(archive, destination, silent):
    archive.set(request_timeout_s=3600)
    stuck = [send(archive, archive.store(image()), to="SILENT") for _ in range(5)]
    reaches(archive, stuck[1], "running")
    destination(archive)
    reaches(archive, send(archive, archive.store(image())), "done")
    assert [job["state"] for job in archive.run("job", "list", "--station", "SILENT")] == ["pending"] * 3 + [
        "running"
    ] * 2
    archive.run("job", "drop", stuck[0]["id"])
    reaches(archive, stuck[2], "running")

    archive.process.terminate()
    assert archive.process.wait(SHUTDOWN_GRACE_S - 10) == 0


def test_a_high_priority_goes_first(archive, destination):
    archive.set(jobs_per_station=1)
    studies = [archive.store(image()) for _ in range(3)]
    archive.stop()
    peer = destination(archive)
    jobs = [
        send(archive, one, "--priority", level) for one, level in zip(studies, ("low", "normal", "high"), strict=True)
    ]
    reaches(archive.start(), jobs[0], "done")
    assert uids(peer.requests) == [one[0].SOPInstanceUID for one in reversed(studies)]
    assert [request.Priority for request in peer.requests] == [1, 0, 2]


@pytest.mark.parametrize("how", ["kill", "terminate"])
def test_a_job_that_was_cut_short_goes_on_at_the_next_start(archive, destination, how):
    archive.set(retry_interval_s=3600)
    study, go_on = archive.store(*series(4)), threading.Event()

    def on_store(event):
        if event.request.AffectedSOPInstanceUID == study[2].SOPInstanceUID:
            go_on.wait()
        return 0

    peer = destination(archive, on_store=on_store)
    job = send(archive, study)
    try:
        wait_for(lambda: archive.run("job", "show", job["id"])["done"] == 2)
        getattr(archive.process, how)()
        if how == "terminate":
            archive.wait_for_log("stopping")
    finally:
        go_on.set()
    archive.process.wait()
    assert reaches(archive.start(), job, "done")["done"] == 4
    order = [0, 1, 2, 2, 3] if how == "kill" else [0, 1, 2, 3]
    assert uids(peer.requests) == [study[at].SOPInstanceUID for at in order]


def test_dropping_all_jobs_spares_those_that_came_after_the_question(archive):
    archive.run("station", "add", "DEST", "127.0.0.1", 9)
    shown = send(archive, archive.store(image()))
    _, listed, question = archive.try_run("job", "drop", "--all")
    assert shown["subject"] in listed
    unseen = send(archive, archive.store(image()))
    dropped = archive.run("job", "drop", "--all", "--confirm", question.split('"')[1])
    assert [one["id"] for one in dropped] == [shown["id"]]
    assert [one["id"] for one in archive.run("job", "drop", "--all", "--confirm", "drop jobs")] == [unseen["id"]]


def test_a_job_that_is_due_already_is_not_said_to_be_retried(archive):
    archive.run("station", "add", "DEST", "127.0.0.1", 9)
    study = archive.store(image())
    archive.stop()
    job = send(archive, study)
    assert [one["retried"] for one in archive.run("job", "retry", job["id"])] == [False]
    assert "No job was retried" in archive.try_run("job", "retry", "--all")[1]


def test_a9xx_and_cxxx_are_tried_again_if_the_setting_says_so(archive, destination):
    archive.set(retry_interval_s=1, retry_store_errors=True)
    study, answers = archive.store(*series(3)), [0xA900, 0xC005, 0x0122, 0, 0]
    peer = destination(archive, on_store=lambda event: answers.pop(0))
    job = reaches(archive, send(archive, study), "failed")
    assert (job["done"], [one["uid"] for one in job["failures"]]) == (2, [study[2].SOPInstanceUID])
    assert len(peer.requests) == 5


def test_with_echo_first_nothing_is_sent_until_the_station_answers_an_echo(archive, destination):
    archive.set(retry_count=0)
    peer, answers = destination(archive, "--echo-first"), [0x0211, 0]
    peer.server.bind(evt.EVT_C_ECHO, lambda event: answers.pop(0))
    job = reaches(archive, send(archive, archive.store(image())), "failed")
    assert ("answers the echo with status 0211" in job["reason"], peer.requests) == (True, [])
    archive.run("job", "retry", job["id"])
    assert (reaches(archive, job, "done")["done"], answers) == (1, [])


def test_a_stop_does_not_wait_for_a_station_that_is_silent_when_it_is_called_again(archive, destination):
    archive.set(request_timeout_s=3600)
    called_again, go_on = threading.Event(), threading.Event()

    def break_off(event):
        peer.server.bind(evt.EVT_REQUESTED, lambda event: called_again.set() or go_on.wait())
        event.assoc.abort()

    peer = destination(archive, on_store=break_off)
    send(archive, archive.store(*series(2)))
    try:
        assert called_again.wait(60)
        archive.process.terminate()
        assert archive.process.wait(SHUTDOWN_GRACE_S - 10) == 0
    finally:
        go_on.set()
