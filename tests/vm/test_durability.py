"""Success means that the image outlives whatever happens next."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.vm.guest import Guest
from tests.vm.modality import SUCCESS, Modality
from tests.vm.waiting import until

SENDERS = 3


def send_until_unanswered(modality: Modality) -> None:
    with modality.association() as association:
        while (status := modality.send(association, rows=64)) is not None:
            assert status == SUCCESS


@pytest.mark.parametrize("images", [5, 40, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 17, 90))])
def test_a_power_cut_during_ingest_loses_no_acknowledged_image(guest: Guest, images: int) -> None:
    identity = guest.terminal.run("machine")
    with ThreadPoolExecutor() as pool:
        senders = [pool.submit(send_until_unanswered, guest.modality) for _ in range(SENDERS)]
        try:
            until("enough is stored", lambda: len(guest.modality.acknowledged) >= images, 0.001)
        finally:
            guest.cut_power()
    guest.power_on()
    guest.resume()

    for sender in senders:
        sender.result()
    guest.modality.assert_nothing_lost()
    after = guest.terminal.run("machine")
    assert (after["machine_id"], after["certificate_sha256"]) == (
        identity["machine_id"],
        identity["certificate_sha256"],
    )


@pytest.mark.parametrize("failing", ["write_aio", pytest.param("flush_to_disk", marks=pytest.mark.slow)])
def test_disk_errors_are_never_answered_with_success(guest: Guest, failing: str) -> None:
    assert guest.modality.store() == SUCCESS

    # Slip a layer that fails with EIO between the disk and its file.
    rule = {"event": failing, "errno": 5, "iotype": failing.partition("_")[0]}
    fault = {"driver": "blkdebug", "node-name": "fault", "image": "data-file", "inject-error": [rule]}
    guest.qmp.execute("blockdev-add", fault)
    guest.qmp.execute("blockdev-reopen", {"options": [{"driver": "raw", "node-name": "data", "file": "fault"}]})
    statuses = [guest.modality.store() for _ in range(4)]
    guest.qmp.wait_for("BLOCK_IO_ERROR")
    still_echoes = guest.modality.echo()

    guest.cut_power()
    guest.power_on()
    guest.resume()
    assert SUCCESS not in statuses
    assert still_echoes
    assert guest.modality.store() == SUCCESS
    guest.modality.assert_nothing_lost()


def test_the_gate_closes_at_500_mb_and_opens_when_space_returns(guest: Guest) -> None:
    # A large image is given up as soon as it eats into the reserve, so small ones have to fill the rest.
    for rows in (4096, 256):
        while guest.modality.store(rows) == SUCCESS:
            pass
    status = guest.terminal.run("status")
    assert status["gate"] == "closed"
    assert 495 <= status["free_mb"] < 500
    until("the alarm is critical", lambda: (guest.alarm("disk-space") or {}).get("state") == "critical")
    assert guest.modality.echo()
    assert guest.modality.study in guest.modality.find()

    guest.qmp.execute("block_resize", {"node-name": "data", "size": 2000 << 20})
    guest.wait_until_storing()
    assert guest.modality.store() == SUCCESS
