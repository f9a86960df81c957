"""Classical IP between two appliances, over real AAL5 cells."""

import pytest

from tests.support.terminal import Refused
from tests.vm import engineer
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

NEAR, FAR = "10.9.0.1", "10.9.0.2"
NEAR_ATM, FAR_ATM = "47000580ffe1000000f21a26d80020ea000ee100", "47000580ffe1000000f21a26d80020ea000ee200"


@pytest.fixture(scope="module")
def joined(shared, rack):
    for machine, own, peer, title in ((rack, NEAR, FAR, "arm"), (shared, FAR, NEAR, engineer.TITLE)):
        machine.terminal.run(f"atm set {own}/24")
        machine.terminal.run(f"atm pvc add {peer} 0.100")
        machine.terminal.run("network confirm")
        machine.terminal.run(f"station add {title} {peer} 104")


def test_a_study_is_stored_and_retrieved_over_the_link(joined, guest, rack):
    rack.modality.begin_study()
    assert [rack.modality.store(rows=256) for _ in range(4)] == [SUCCESS] * 4
    rack.modality.move_to("arm")

    # Only the far end has the study now, and it has no other way to the near one.
    rack.terminal.run('wipe --confirm "wipe all images"')
    rack.wait_until_storing()
    assert rack.modality.find() == []
    guest.modality.study = rack.modality.study
    guest.modality.move_to(engineer.TITLE)
    rack.modality.assert_nothing_lost()

    (adapter,) = rack.terminal.run("atm show")["adapters"]
    assert min(adapter["sent"], adapter["received"]) > (1 << 20) // 9180
    assert rack.terminal.run(f"ping {FAR} --size {9180 - 28} --count 1")["answered"] == 1
    status = rack.terminal.answer("status")
    assert f"PVC 0.0.100 to {FAR}: open" in status
    assert "frames out" in status


@pytest.fixture
def switched(joined, shared, rack):
    """The PVC is gone from both ends until the test is over. The far end is the switch and the ATMARP server."""
    for machine, peer in ((shared, NEAR), (rack, FAR)):
        machine.terminal.run("set network_confirm_s 1800")
        machine.terminal.run(f"atm pvc remove {peer}")
    shared.terminal.run(f"atm svc direct {FAR_ATM}")
    yield
    for machine in (shared, rack):
        machine.terminal.run("network revert")
        machine.terminal.run("set network_confirm_s 120")
        until("the PVC is back", lambda machine=machine: machine.terminal.run("atm show")["settled"])


@pytest.mark.slow
def test_a_study_is_stored_over_a_switched_circuit(switched, guest, rack):
    def svcs(machine):
        return [(one["peer"], one["atm_address"]) for one in machine.terminal.run("atm show")["svcs"]]

    state = rack.terminal.run(f"atm svc set {FAR} {FAR_ATM} --address {NEAR_ATM}")
    assert (state["switched"], state["circuits"]) == ("on", [])
    assert (svcs(rack), svcs(guest)) == ([(FAR, FAR_ATM)], [(NEAR, NEAR_ATM)])

    rack.modality.begin_study()
    assert [rack.modality.store(rows=256) for _ in range(4)] == [SUCCESS] * 4
    rack.modality.move_to("arm")
    guest.modality.study, guest.modality.acknowledged = rack.modality.study, rack.modality.acknowledged
    guest.modality.assert_nothing_lost()
    assert "SVCs: 1 open" in rack.terminal.answer("status")

    guest.terminal.run("atm svc off")
    assert "the ATMARP server" in until("there is an alarm", lambda: rack.alarm("atm"), 3)["detail"]
    assert svcs(rack) == []
    guest.terminal.run(f"atm svc direct {FAR_ATM}")
    until("the alarm clears", lambda: not rack.alarm("atm"), 3)
    until("the call is made again", lambda: svcs(rack) == [(FAR, FAR_ATM)])
    assert guest.terminal.run(f"station echo {engineer.TITLE}")["echo"] == "success"


def test_what_was_confirmed_outlives_a_restart_and_the_rest_does_not(joined, rack):
    # With no switch there, switched circuits hold up neither the PVC, the shutdown nor the boot.
    with pytest.raises(Refused, match="the switch gives no address by ILMI"):
        rack.terminal.run(f"atm svc set 10.9.0.9 {FAR_ATM}")
    rack.terminal.run("network confirm")
    rack.terminal.run("network set lan1 10.77.0.5/24")
    rack.reboot()
    rack.resume()

    assert "! a network change was rolled back: a restart came before its confirmation" in rack.terminal.news
    assert rack.link("lan1")["setting"] == ["fixed"]
    assert "by ILMI" in until("there is an alarm", lambda: rack.alarm("atm"), 3)["detail"]
    assert rack.terminal.run("station echo arm")["echo"] == "success"
    assert rack.terminal.run("machine")["failed_units"] == []
    rack.terminal.run("atm svc off")
    rack.terminal.run("network confirm")
    until("the alarm clears", lambda: not rack.alarm("atm"), 3)


def test_a_job_waits_on_the_retry_list_until_the_circuit_is_back(joined, guest, rack):
    rack.modality.begin_study()
    assert rack.modality.store() == SUCCESS
    for setting in ("retry_count 0", "request_timeout_s 5"):
        rack.terminal.run(f"set {setting}")
    rack.terminal.run(f"atm pvc remove {FAR}")
    (job,) = rack.terminal.run(f"study send {rack.modality.study} arm")
    assert until("there is an alarm", lambda: rack.alarm("failed-jobs"), 3)["detail"] == "arm: 1 failed"
    assert "0 pending, 1 failed" in rack.terminal.answer("status")

    rack.terminal.run("network revert")
    for setting in ("retry_count 10", "retry_interval_s 5", "request_timeout_s 30"):
        rack.terminal.run(f"set {setting}")
    rack.terminal.run("job retry --station arm")
    until("it is done", lambda: rack.terminal.run(f"job show {job['id']}")["state"] == "done", 3)
    guest.modality.study, guest.modality.acknowledged = rack.modality.study, rack.modality.acknowledged
    guest.modality.assert_nothing_lost()
    until("the alarm clears", lambda: not rack.alarm("failed-jobs"), 3)
