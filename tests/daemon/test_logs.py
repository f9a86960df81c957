import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import faulty
from tests.support.objects import image
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]
A_TEST_WHOSE_FIRST_SERVER_CRASHES = """
from tests.conftest import *
from tests.support import faulty

def test_it(idle):
    faulty.start(idle, "appliance.daemon.associations.connections:Connections.describe").touch()
    idle.try_run("association", "list")
    idle.kill()
    idle.start()
"""


def test_a_bug_in_a_job_a_thread_or_a_control_request_is_logged_alike_and_without_its_text(idle):
    idle.run("station", "add", "*", "127.0.0.1")
    idle.run("station", "add", "DEST", "127.0.0.1", 1)
    switch = faulty.start(
        idle,
        "appliance.jobs.attempt:Attempt.station",
        "appliance.daemon.associations.session:Session.run",
        "appliance.daemon.associations.connections:Connections.abort",
    )
    (instance,) = idle.store(image())
    assert idle.faults() == []
    switch.touch()
    idle.run("study", "send", instance.StudyInstanceUID, "DEST")
    idle.refuse("association", "abort", 1)
    with socket.create_connection(("127.0.0.1", idle.port)):
        wait_for(lambda: len(idle.faults()) == 3)
    for place in ("job 1 ", "thread association-2 ", "a control request "):
        assert sum(place in line and "ZeroDivisionError at " in line for line in idle.faults()) == 1
        assert place in (idle.data / "serve.log").read_text()
    assert faulty.SECRET not in idle.log
    idle.expect_fault("ZeroDivisionError")


@pytest.mark.integration
def test_the_fixtures_fail_a_test_whose_server_met_a_bug_before_a_restart(tmp_path):
    (file := tmp_path / "test_crash.py").write_text(A_TEST_WHOSE_FIRST_SERVER_CRASHES)
    options = ["-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner", file]
    ended = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=ROOT, capture_output=True, text=True)
    assert ended.returncode == 1, ended.stdout
    assert "1 passed, 1 error" in ended.stdout
    assert "a control request failed (a fault of ours): ZeroDivisionError" in ended.stdout
