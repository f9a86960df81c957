import signal
import subprocess
import sys
import threading

import pytest
from pynetdicom import evt

from tests.support.jobs import reaches, restart, the_job
from tests.support.objects import CT, data_set, series
from tests.support.peer import FIND, MOVE
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import listening


class Slow:
    """An archive that gives one answer, and then waits to be cancelled or let go."""

    def __init__(self, archive):
        self.archive, self.study = archive, series(3)
        self.cancelled, self.go_on, self.endings = threading.Event(), threading.Event(), []

    def _pause(self, event):
        wait_for(
            lambda: (
                self.go_on.is_set()
                or not event.assoc.is_established
                or (event.is_cancelled and not self.cancelled.set())
            )
        )
        return self.cancelled.is_set()

    def on_find(self, event):
        for number in range(3):
            yield 0xFF00, data_set(QueryRetrieveLevel="STUDY", StudyInstanceUID=f"1.{number}")
        yield 0xFE00 if self._pause(event) else 0, None

    def on_move(self, event):
        event.assoc.ae.add_requested_context(CT, "1.2.840.10008.1.2.1")
        yield "127.0.0.1", self.archive.port
        yield len(self.study)
        for at, instance in enumerate(self.study):
            instance.ensure_file_meta()
            instance.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2.1"
            yield (0xFE00, None) if at == 1 and self._pause(event) else (0xFF00, instance)


@pytest.fixture
def slow(archive):
    made, port = Slow(archive), free_port()
    archive.run("station", "add", "OLD", "127.0.0.1", port)
    handlers = [(evt.EVT_C_FIND, made.on_find), (evt.EVT_C_MOVE, made.on_move), (evt.EVT_RELEASED, made.endings.append)]
    with listening(port, [FIND, MOVE], handlers):
        yield made
        made.go_on.set()


def test_a_query_is_cancelled_at_its_limit_and_then_released(archive, slow):
    found = archive.run("remote", "find", "OLD", "--limit", 2)
    assert ([one["uid"] for one in found["studies"]], found["more"], slow.cancelled.is_set()) == (
        ["1.0", "1.1"],
        True,
        True,
    )
    wait_for(lambda: slow.endings)


def test_a_pull_shows_progress_and_ctrl_c_cancels_it(archive, slow):
    command = [sys.executable, "-m", "appliance", "--data", archive.data, "remote", "pull", "OLD", "1.2.3"]
    # A shell starts its background commands, such as a test run, with Ctrl-C ignored.
    with subprocess.Popen(["env", "--default-signal=INT", *command], stderr=subprocess.PIPE, text=True) as pull:
        assert pull.stderr.readline() == "1 of 3 (33%)\n"
        pull.send_signal(signal.SIGINT)
        pull.communicate()
    assert (pull.returncode, the_job(archive, "pull")["state"]) == (130, "dropped")
    assert slow.cancelled.wait(60)
    wait_for(lambda: slow.endings)
    assert len(archive.files()) == 1


def test_a_pull_goes_on_after_a_kill(archive, slow):
    job = archive.run("remote", "pull", "OLD", "1.2.3", "--no-wait")
    wait_for(archive.files)
    archive.set(retry_interval_s=1)
    restart(archive)
    slow.go_on.set()
    assert (reaches(archive, job, "done")["done"], len(archive.files())) == (3, 3)
