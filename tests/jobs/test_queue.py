import random
from collections import Counter
from contextlib import closing

import pytest

from appliance.archive.database import index
from appliance.jobs import items, queue
from appliance.jobs.items import Item
from appliance.jobs.queue import JobState, Kind, Next, Priority, Verdict
from appliance.jobs.runner import choose
from appliance.settings.values import Settings


@pytest.fixture
def db(tmp_path):
    with closing(index.create(tmp_path / "index.sqlite")) as db, index.transaction(db):
        yield db


def add(db, station="WS", priority=Priority.NORMAL):
    return queue.get(db, queue.add(db, Kind.SEND, station, "1.2", priority=priority))


def test_the_history_is_bounded_and_the_retry_list_is_not_part_of_it(db, monkeypatch):
    monkeypatch.setattr(queue, "MAX_HISTORY", 3)
    for at in range(10):
        queue.add_items(db, number := add(db).id, [item := Item("1.2.3", 1)])
        queue.finish_item(db, number, item) if at else items.fail(db, number, item, "no")
        queue.conclude(db, number, Verdict(Next.DONE), Settings())
    assert [job.id for job in queue.newest_first(db, list(JobState), None)] == [10, 9, 8, 1]
    assert db.execute("SELECT job FROM job_items").fetchall() == [(1,)]


def test_a_clock_that_is_set_back_strands_no_job(db):
    queue.conclude(db, add(db).id, Verdict(Next.AGAIN), Settings())
    assert queue.due(db, 1) == []
    db.execute("UPDATE jobs SET due = due + 86400, touched = touched + 86400")
    assert len(queue.due(db, 1)) == 1


@pytest.mark.parametrize("seed", range(20))
def test_the_limits_hold_and_stations_that_are_down_leave_room(db, seed):
    chance, settings = random.Random(seed), Settings(max_associations=6, jobs_per_station=2)
    jobs = [add(db, f"S{chance.randrange(12)}", chance.choice(list(Priority))) for _ in range(60)]
    down = {f"S{number}" for number in range(9)}
    running = list(choose([job for job in jobs if job.station in down], [], down, settings))
    running += choose(jobs, list(running), down, settings)
    busy = Counter(job.station for job in running)
    assert len(set(running)) == len(running) == 6
    assert sum(busy[station] for station in down) == 3
    assert max(busy.values()) <= 2


def test_a_version_that_arrives_while_the_earlier_is_being_sent_is_sent_too(db):
    queue.add_items(db, number := add(db).id, [earlier := Item("1.2.3", 1)])
    queue.add_items(db, number, [later := Item("1.2.3", 2)])
    queue.finish_item(db, number, earlier)
    assert queue.conclude(db, number, Verdict(Next.DONE), Settings()).state == "pending"
    assert items.waiting(db, number) == [later]


def test_steps_are_due_in_order_and_one_that_failed_holds_up_only_its_own(db):
    first, _, other, _ = (queue.add(db, Kind.STEP, "RIS", uid) for uid in ("1.1", "1.1", "1.2", "1.2"))
    queue.conclude(db, first, Verdict(Next.AGAIN), Settings())
    assert queue.due(db, 9) == []
    queue.conclude(db, first, Verdict(Next.FAILED), Settings())
    assert [job.id for job in queue.due(db, 9)] == [other]


def test_a_long_line_of_reports_does_not_hide_the_sends_to_that_station(db):
    for _ in range(5):
        queue.add(db, Kind.REPORT, "WS", "1.2", priority=Priority.HIGH)
    send = add(db)
    assert send in queue.due(db, 2)


def test_a_report_that_is_retried_after_its_expiry_gets_all_its_tries(db):
    number, settings = queue.add(db, Kind.REPORT, "WS", "1.2", lasts_s=-1), Settings(retry_count=2)
    queue.retry(db, expired := queue.conclude(db, number, Verdict(Next.AGAIN), settings))
    states = [queue.conclude(db, number, Verdict(Next.AGAIN), settings).state for _ in range(3)]
    assert [expired.state, *states] == ["failed", "pending", "pending", "failed"]


def test_only_a_job_that_waits_or_has_failed_counts_as_retried(db):
    job, settings = add(db), Settings()
    assert not queue.retry(db, job)
    queue.conclude(db, job.id, Verdict(Next.AGAIN), settings)
    assert not queue.retry(db, job, running=[job.id])
    assert queue.get(db, job.id).attempts == 1
    assert [queue.retry(db, job), queue.retry(db, job)] == [True, False]
    queue.conclude(db, job.id, Verdict(Next.FAILED), settings)
    assert queue.retry(db, job)
    queue.conclude(db, job.id, Verdict(Next.DONE), settings)
    assert (queue.retry(db, job), queue.get(db, job.id).state) == (False, "done")


@pytest.mark.parametrize("verdict", [Next.AGAIN, Next.FAILED])
def test_a_notice_that_fails_holds_up_only_the_later_ones_of_its_study_to_its_station(db, verdict):
    queue.conclude(db, queue.add(db, Kind.SEND, "VNA", "1.2"), Verdict(Next.FAILED), Settings())
    notices = [("VNA", "1.1"), ("VNA", "1.1"), ("VNA", "1.2"), ("VNA", "1.2"), ("RIS", "1.1")]
    first, _, other_study, _, other_station = (queue.add(db, Kind.CHANGE, *one) for one in notices)
    queue.conclude(db, first, Verdict(verdict), Settings())
    assert sorted(job.id for job in queue.due(db, 9)) == [other_study, other_station]


def test_other_steps_pass_one_that_the_station_keeps_refusing(db):
    first, _, other = (queue.add(db, Kind.STEP, "RIS", uid) for uid in ("1.1", "1.1", "1.2"))
    queue.set_detail(db, first, {queue.REFUSALS: 2})
    queue.conclude(db, first, Verdict(Next.AGAIN), Settings())
    assert [job.id for job in queue.due(db, 9)] == [other]


def test_jobs_of_a_later_version_wait_untouched_and_hide_no_other(db):
    later = [queue.get(db, queue.add(db, "teleport", "WS", "1.2")) for _ in range(5)]
    ours = add(db)
    assert queue.due(db, 2) == [ours]
    queue.put_off_station(db, "WS", [0], "it is down", Settings(retry_count=0))
    assert [queue.get(db, job.id) for job in later] == later
