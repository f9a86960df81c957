"""What is stuck is ended, and comes back by itself."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.vm.guest import Guest
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until


def test_an_idle_association_is_aborted(guest: Guest) -> None:
    guest.terminal.run("set inactivity_timeout_s 3")
    try:
        with guest.modality.association() as association:
            assert association.is_established
            until("the archive aborts", lambda: association.is_aborted)
    finally:
        guest.terminal.run("set inactivity_timeout_s 1200")


def throttle_writes(guest: Guest, bytes_per_s: int) -> None:
    limits = dict.fromkeys(("bps", "bps_rd", "iops", "iops_rd", "iops_wr"), 0) | {"bps_wr": bytes_per_s}
    guest.qmp.execute("block_set_io_throttle", {"id": "data/virtio-backend", **limits})


def test_a_hung_archive_is_restarted(guest: Guest) -> None:
    assert guest.modality.store() == SUCCESS
    restarts = guest.terminal.run("machine")["archive_restarts"]

    # On a disk that all but stands still, the archive hangs in a commit while the rest of the machine is well.
    throttle_writes(guest, 700)
    with ThreadPoolExecutor() as pool:
        try:
            pool.submit(guest.modality.store, rows=1)
            until("systemd steps in", lambda: guest.terminal.run("machine")["archive"] != "running", 5)
        finally:
            throttle_writes(guest, 0)

    until("it has been restarted", lambda: guest.terminal.run("machine")["archive_restarts"] == restarts + 1)
    guest.wait_until_storing()
    assert guest.modality.store() == SUCCESS
    guest.modality.assert_nothing_lost()


@pytest.mark.slow
def test_the_hardware_watchdog_resets_a_dead_kernel(guest: Guest) -> None:
    assert guest.modality.store() == SUCCESS
    guest.qmp.execute("inject-nmi")
    guest.terminal.expect("Kernel panic")
    assert guest.qmp.wait_for("WATCHDOG") == {"action": "reset"}
    guest.resume()
    guest.modality.assert_nothing_lost()
