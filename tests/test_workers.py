import logging
import queue
import sqlite3
import time

import pytest

from appliance import workers
from appliance.errors import ApplianceError, CancelledError, TryLaterError
from appliance.workers import UNTIL_WOKEN, PeriodicTask, Worker

_DEADLINE_S = 60


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(workers, "time", fake := Clock())
    return fake


@pytest.fixture
def logged(monkeypatch):
    """What the workers log, kept from the check that fails a test on a logged exception."""
    records, logger, handler = [], logging.Logger("workers"), logging.Handler()
    handler.emit = records.append
    logger.addHandler(handler)
    monkeypatch.setattr(workers, "log", logger)
    return records


def raising(error):
    def work():
        raise error

    return work


def test_a_task_backs_off_and_logs_its_failure_and_its_recovery_once(clock, logged):
    task, waits = PeriodicTask("copying", longest_backoff_s=5), []
    for _ in range(5):
        task.run_if_due(raising(OSError(28, "No space left")))
        assert task.run_if_due(lambda: "too early") is None
        waits.append(task.seconds_to_retry())
        clock.now += waits[-1]
    assert (waits, task.fault) == ([1, 2, 4, 5, 5], "No space left")
    assert (task.run_if_due(lambda: "done"), task.fault) == ("done", None)
    assert [one.getMessage() for one in logged] == ["copying fails: No space left", "copying works again"]


@pytest.mark.parametrize(
    ("error", "fault", "has_traceback"),
    [
        (ApplianceError("no volume"), "no volume", [False]),
        (sqlite3.DatabaseError("malformed"), "malformed", [False]),
        (sqlite3.IntegrityError("a name"), "an unexpected IntegrityError; see `log`", [True]),
        (KeyError("a name"), "an unexpected KeyError; see `log`", [True]),
        (TryLaterError("the disk is away"), None, []),
        (CancelledError(), None, []),
    ],
)
def test_a_fault_in_our_code_is_told_from_other_failures(logged, error, fault, has_traceback):
    (task := PeriodicTask("copying")).run_if_due(raising(error))
    assert (task.fault, [bool(one.exc_info) for one in logged]) == (fault, has_traceback)


def test_a_task_is_due_after_its_interval_or_a_change_of_its_settings(clock):
    task = PeriodicTask("expiry")
    assert [task.run_if_due(lambda: "ran", every_s=60, under=days) for days in (7, 7, 8)] == ["ran", None, "ran"]
    clock.now += 60
    assert task.run_if_due(lambda: "ran", every_s=60, under=8) == "ran"


def test_a_worker_outlives_a_crash_is_woken_and_stops(logged):
    outcomes, calls = iter([ZeroDivisionError(), 0, None, None]), queue.Queue()

    def work():
        calls.put(outcome := next(outcomes))
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    (worker := Worker("counting", work, UNTIL_WOKEN, longest_backoff_s=0.01)).start()
    assert [calls.get(timeout=_DEADLINE_S) for _ in range(3)][1:] == [0, None]
    worker.woken.set()
    assert calls.get(timeout=_DEADLINE_S) is None
    worker.ask_to_stop()
    worker.wait(time.monotonic() + _DEADLINE_S)
    assert not worker.is_running()
    assert [one.getMessage() for one in logged] == ["counting met a fault of ours", "counting works again"]
