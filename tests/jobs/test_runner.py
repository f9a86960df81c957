"""No job or periodic task holds up the others, or spins."""

import json

import pytest

from appliance.errors import CancelledError
from appliance.jobs import queue, runner
from appliance.jobs.queue import Kind, Next, Verdict
from tests.support import faulty
from tests.support.jobs import reaches, send
from tests.support.objects import image
from tests.support.waiting import wait_for


def task_check(archive):
    return next(one for one in archive.health() if one["id"] == "periodic-tasks")


def test_a_periodic_task_that_fails_stops_nothing_else_and_raises_an_alarm(idle, destination):
    idle.run("station", "add", "*", "127.0.0.1")
    destination(idle)
    switch = faulty.start(
        idle, "appliance.archive.partitions.partition:Partition.follow_journal", "appliance.clock:follow_zone"
    )
    idle.expect_fault("following the (journal|time zone)")
    study = idle.store(image())
    switch.touch()
    wait_for(lambda: task_check(idle)["detail"].count("following the") == 2, interval_s=0.2)
    assert task_check(idle)["state"] == "warning"
    reaches(idle, send(idle, study), "done")
    switch.unlink()
    wait_for(lambda: task_check(idle)["state"] == "ok", interval_s=0.2)
    assert idle.log.count("ZeroDivisionError at") == 2


def test_what_bin_days_erases_is_in_the_audit_log(archive):
    (instance,) = archive.store(image())
    archive.run("study", "delete", instance.StudyInstanceUID)
    archive.set(bin_days=0)
    wanted = f"bin_days of arm: deletion 1 has left the bin: study {instance.StudyInstanceUID}"
    wait_for(lambda: wanted in json.dumps(archive.run("audit")), interval_s=0.2)
    assert archive.files() == []


def cancelled(attempt):
    raise CancelledError


def noting_a_bug(attempt):
    attempt.note(lambda db: 1 / 0)
    return Verdict(Next.DONE)


@pytest.mark.parametrize(
    ("run", "reason", "most_runs"),
    [
        (cancelled, "the records that it works from are gone", 1),
        (lambda attempt: 1 / 0, "ZeroDivisionError", 1),
        (noting_a_bug, "ZeroDivisionError", 1),
        (lambda attempt: Verdict(Next.LATER), "it gets no further", 5),
    ],
)
def test_a_job_that_cannot_go_on_reaches_the_retry_list_without_spinning(idle, monkeypatch, run, reason, most_runs):
    runs = []
    monkeypatch.setitem(runner._KINDS, Kind.SEND, lambda attempt: runs.append(1) or run(attempt))
    idle.set(retry_count=0)
    with idle.context().storage() as storage:
        with storage.partition.changing() as db:
            number = queue.add(db, Kind.SEND, "WS", "1.2")
        (started := runner.Runner(storage)).start()
        try:
            assert reason in reaches(idle, {"id": number}, "failed")["reason"]
        finally:
            started.ask_to_stop()
    assert len(runs) == most_runs
