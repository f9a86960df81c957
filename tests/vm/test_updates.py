"""Signed updates of the other slot, and the ways back."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest

from hw.machine import Bus, Disk
from image.disk import MIB, ROOT_A
from image.tree import run
from tests.support.terminal import Refused
from tests.vm import media
from tests.vm.guest import IMAGE, Guest
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until


@contextmanager
def offered(guest: Guest, directory: Path, *bundles: Path) -> Iterator[None]:
    with guest.plugged(Disk("stick", media.service_volume(directory / "stick.raw", *bundles), Bus.SAS)):
        yield


def slots(guest: Guest) -> tuple[dict[str, Any], dict[str, Any]]:
    running, other = guest.terminal.run("update status")
    return running, other


def restart_into(guest: Guest, slot: str) -> None:
    guest.reboot()
    guest.resume()
    until("the slot has passed its trial", lambda: slots(guest)[0]["state"] == "good")
    assert slots(guest)[0]["name"] == slot


def test_updates_that_must_not_run_are_refused(guest: Guest, tmp_path: Path) -> None:
    reasons = {
        media.unsigned_bundle(tmp_path / "unsigned.raucb"): "[Ss]ignature size is 0",
        media.small_bundle(tmp_path / "stranger.raucb", key_directory=tmp_path / "keys"): "signature verification",
        media.small_bundle(tmp_path / "old.raucb", data_format=0): "data format 0",
    }
    before = slots(guest)
    with offered(guest, tmp_path, *reasons):
        for bundle, reason in reasons.items():
            with pytest.raises(Refused, match=reason):
                guest.terminal.run(f"update install {bundle.name}")
    assert slots(guest) == before


def test_a_good_update_keeps_images_and_settings(guest: Guest, tmp_path: Path) -> None:
    assert guest.modality.store() == SUCCESS
    guest.terminal.run("set max_query_responses 321")
    settings, studies = guest.terminal.run("settings"), guest.terminal.run("study list")
    target = slots(guest)[1]["name"]
    with offered(guest, tmp_path, media.SHIPPED_BUNDLE):
        guest.terminal.run(f"update install {media.SHIPPED_BUNDLE.name}")
    restart_into(guest, target)

    assert guest.terminal.run("settings") == settings
    assert "stored, found and retrieved an image" in str(guest.terminal.run("log --grep passed:"))
    assert guest.terminal.run("study list") == studies
    guest.modality.assert_nothing_lost()
    # The first reads the data format from the other slot's kernel image.
    states = [guest.terminal.run("update rollback")[1]["state"] for _ in ("ask", "call off")]
    assert states == ["starts at the next boot", "good"]


@pytest.mark.slow
def test_rollback_returns_to_the_earlier_slot(guest: Guest, tmp_path: Path) -> None:
    earlier, target = (slot["name"] for slot in slots(guest))
    with offered(guest, tmp_path, media.SHIPPED_BUNDLE):
        guest.terminal.run(f"update install {media.SHIPPED_BUNDLE.name}")
    restart_into(guest, target)
    assert guest.modality.store() == SUCCESS

    states = [guest.terminal.run("update rollback")[1]["state"] for _ in ("ask", "call off", "ask again")]
    assert states == ["starts at the next boot", "good", "starts at the next boot"]
    # The trial's own echo comes from no station, and must not fail for that.
    guest.terminal.run("set unknown_callers none")
    restart_into(guest, earlier)
    guest.terminal.run("set unknown_callers echo")
    guest.modality.assert_nothing_lost()


@pytest.mark.slow
def test_a_broken_update_falls_back_by_itself(guest: Guest, tmp_path: Path) -> None:
    assert guest.modality.store() == SUCCESS
    before = slots(guest)[0]
    with offered(guest, tmp_path, media.broken_bundle(tmp_path / "broken.raucb")):
        guest.terminal.run("update install broken.raucb")
    guest.reboot()
    guest.terminal.expect("version broken")
    guest.terminal.expect("BdsDxe: starting")
    guest.resume()

    running, other = slots(guest)
    assert running == before
    assert (other["version"], other["state"]) == ("broken", "failed")
    assert "version broken failed" in until("there is an alarm", lambda: guest.alarm("update"))["detail"]
    guest.modality.assert_nothing_lost()
    with pytest.raises(Refused, match="no version that works"):
        guest.terminal.run("update rollback")


def flip_bit(guest: Guest, offset: int) -> None:
    with IMAGE.open("rb") as image:
        image.seek(offset)
        (byte,) = image.read(1)
    run("qemu-io", "-c", f"write -P {byte ^ 1} {offset} 1", guest.machine.system_disk.file)


def test_a_tampered_root_block_is_detected(tmp_path: Path) -> None:
    with Guest(tmp_path) as guest:
        # The time at which the squashfs was made: nothing but the hash tree can object to a change there.
        flip_bit(guest, ROOT_A.start_mib * MIB + 8)
        guest.power_on()
        assert guest.terminal.expect("data block 0 is corrupted|password: ").endswith("corrupted")
        assert guest.terminal.expect("BdsDxe: starting|password: ").endswith("starting")


def test_secure_boot_refuses_a_changed_kernel_command_line(tmp_path: Path) -> None:
    with IMAGE.open("rb") as image:
        offset = image.read(ROOT_A.start_mib * MIB).index(b"verity.hash=")
    with Guest(tmp_path) as guest:
        flip_bit(guest, offset)
        guest.power_on()
        assert "a.efi" in guest.terminal.expect("(?i)access denied|security violation")
