"""Classical IP between two appliances, over real AAL5 cells."""

import pytest

from tests.support.terminal import Refused
from tests.vm import engineer
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

NEAR, FAR = "10.9.0.1", "10.9.0.2"
ARP_SERVER = "47.0005.80ffe1000000f21a26d8.0020ea000ee1.00"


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


def test_switched_circuits_are_given_up_and_the_pvcs_go_on(joined, rack):
    with pytest.raises(Refused, match="do not work on this kernel; use PVCs"):
        rack.terminal.run(f"atm svc set 10.9.0.9 {ARP_SERVER}")
    assert rack.terminal.run("station echo arm")["echo"] == "success"
    rack.terminal.run("network revert")


def test_what_was_confirmed_outlives_a_restart_and_the_rest_does_not(joined, rack):
    # Switched circuits stay set, to show that they hold up neither the shutdown nor the boot.
    with pytest.raises(Refused, match="use PVCs"):
        rack.terminal.run(f"atm svc set 10.9.0.9 {ARP_SERVER}")
    rack.terminal.run("network confirm")
    rack.terminal.run("network set lan1 10.77.0.5/24")
    rack.reboot()
    rack.resume()

    assert "! a network change was rolled back: a restart came before its confirmation" in rack.terminal.news
    assert rack.link("lan1")["setting"] == ["fixed"]
    assert "use PVCs" in until("there is an alarm", lambda: rack.alarm("atm"), 3)["detail"]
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
