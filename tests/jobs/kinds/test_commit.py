"""Storage commitment as SCU."""

import threading

import pytest
from pynetdicom import evt

from tests.support.jobs import reaches, restart, send
from tests.support.objects import CT, data_set, series
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import COMMITMENT, WELL_KNOWN, calling, listening


class Vault:
    """The station DEST. It reports only when a test tells it to."""

    def __init__(self, archive):
        self.archive, self.stored, self.requests = archive, [], []
        self.store_status = 0

    def on_store(self, event):
        self.stored.append(event.request.AffectedSOPInstanceUID)
        return self.store_status

    def on_action(self, event):
        self.requests.append((event.action_information, event.assoc))
        return 0, None

    def request(self, number):
        wait_for(lambda: len(self.requests) > number)
        return self.requests[number]

    def report(self, action, association=None, committed=slice(None)):
        told = data_set(
            TransactionUID=action.TransactionUID, ReferencedSOPSequence=action.ReferencedSOPSequence[committed]
        )
        if association:
            return association.send_n_event_report(told, 1, COMMITMENT, WELL_KNOWN)[0].Status
        with calling(self.archive.port, COMMITMENT, title="DEST", as_scp=True) as association:
            assert association.accepted_contexts[0].as_scp
            return self.report(action, association, committed)


@pytest.fixture
def vault(archive):
    made, port = Vault(archive), free_port()
    archive.set(retry_interval_s=1)
    archive.run("station", "add", "DEST", "127.0.0.1", port, "--commit")
    with listening(
        port, [CT, COMMITMENT], [(evt.EVT_C_STORE, made.on_store), (evt.EVT_N_ACTION, made.on_action)]
    ) as server:
        made.server = server
        yield made


def test_a_report_on_the_same_association_ends_the_job(archive, vault):
    answered = threading.Event()
    vault.server.bind(evt.EVT_PDU_SENT, lambda event: vault.requests and answered.set())
    job = send(archive, archive.store(*series(2)))
    assert answered.wait(60)
    assert archive.run("job", "show", job["id"])["done"] == 0
    assert vault.report(*vault.request(0)) == 0
    assert reaches(archive, job, "done")["done"] == 2


def test_what_was_not_committed_is_sent_again(archive, vault):
    study = archive.store(*series(3))
    job = send(archive, study)
    first = vault.request(0)[0]
    assert vault.report(first, committed=slice(2)) == 0
    assert vault.report(first) == 0x0115
    assert vault.report(vault.request(1)[0]) == 0
    reaches(archive, job, "done")
    assert vault.stored == [one.SOPInstanceUID for one in (*study, study[2])]


def test_after_a_kill_it_asks_again_and_sends_nothing_twice(archive, vault):
    job = send(archive, archive.store(*series(2)))
    vault.request(0)
    restart(archive)
    assert vault.report(vault.request(1)[0]) == 0
    reaches(archive, job, "done")
    assert len(vault.stored) == 2


def test_a_kill_while_it_asks_costs_no_try_though_it_had_waited_for_something_else(archive, vault):
    archive.set(retry_count=0)
    job = send(archive, archive.store(*series(1)))
    vault.request(0)
    archive.kill()
    archive.query_index("UPDATE jobs SET reason = 'waiting for volume SHELF', due = 0")
    restart(archive)
    assert vault.report(vault.request(1)[0]) == 0
    assert reaches(archive, job, "done")["attempts"] == 0


def test_a_commitment_that_never_comes_times_out(archive, vault):
    archive.set(commitment_timeout_s=1, retry_count=0)
    job = reaches(archive, send(archive, archive.store(*series(1))), "failed")
    assert (job["done"], job["reason"].startswith("no commitment came in time")) == (0, True)
    assert vault.report(vault.request(0)[0]) == 0x0115


def test_an_instance_that_is_lost_before_its_commitment_does_not_count_as_done(archive, vault):
    study = archive.store(*series(2))
    job = send(archive, study)
    vault.request(0)
    archive.kill()
    archive.file_of(study[1]).unlink()
    archive.refuse("reindex")
    restart(archive)
    assert vault.report(vault.request(1)[0]) == 0
    job = reaches(archive, job, "failed")
    assert (job["done"], [one["uid"] for one in job["failures"]]) == (1, [study[1].SOPInstanceUID])
