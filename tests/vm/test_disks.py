"""Machines with other disks than one blank one. Between them they boot from every kind of bus."""

from dataclasses import replace
from pathlib import Path

import pytest

from hw.machine import FIRMWARE_VARIABLES, Bus, Disk, blank_disk
from image.tree import run
from tests.support.terminal import Refused
from tests.vm.guest import Guest
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

DISK_MB = 700


def new_disk(directory: Path, name: str, bus: Bus = Bus.SAS) -> Disk:
    return Disk(name, blank_disk(directory / f"{name}.raw", DISK_MB), bus)


def wait_for_mirror(guest: Guest, state: str) -> None:
    until(f"the mirror is {state}", lambda: guest.terminal.run("disk list")["mirror"] == state)


@pytest.mark.slow
def test_a_mirror_outlives_its_members_and_its_chassis(tmp_path: Path) -> None:
    first, second, spare, used = (new_disk(tmp_path, name) for name in ("first", "second", "spare", "used"))
    run("mkfs.vfat", used.file)
    with Guest(tmp_path, first, second, bus=Bus.NVME) as old:
        old.commission()
        wait_for_mirror(old, "whole")
        assert old.modality.store() == SUCCESS

        old.qmp.pull(first)
        assert old.modality.store() == SUCCESS
        wait_for_mirror(old, "degraded")
        assert until("there is an alarm", lambda: old.alarm("raid"))["state"] == "critical"
        old.qmp.plug(spare)
        wait_for_mirror(old, "whole")
        assert old.modality.store() == SUCCESS

        old.qmp.pull(second)
        wait_for_mirror(old, "degraded")
        with pytest.raises(Refused, match="only copy"):
            old.terminal.run(f"disk add {old.disk_name(spare)}")
        old.qmp.plug(used)
        name = old.disk_name(used)
        with pytest.raises(Refused, match="holds vfat"):
            old.terminal.run(f"disk add {name}")
        old.terminal.run(f'disk add {name} --confirm "erase {name}"')
        wait_for_mirror(old, "whole")
        old.press_power_button()

    # Only the disk that was rebuilt last moves on, so every image must have been copied to it.
    (tmp_path / "new").mkdir()
    with Guest(tmp_path / "new", replace(used, bus=Bus.SATA), bus=Bus.VIRTIO) as new:
        new.commission()
        new.wait_until_storing()
        new.modality.study, new.modality.acknowledged = old.modality.study, old.modality.acknowledged
        new.modality.assert_nothing_lost()


@pytest.mark.slow
def test_nothing_is_erased_without_typed_words(tmp_path: Path) -> None:
    # No signature gives this disk away, as none would an encrypted one.
    used = new_disk(tmp_path, "used")
    with used.file.open("r+b") as file:
        file.seek(300 << 20)
        file.write(b"somebody's only copy" * 500_000)
    content = used.file.read_bytes()

    with Guest(tmp_path, used, bus=Bus.SAS, firmware=FIRMWARE_VARIABLES) as guest:
        guest.commission()
        machine = guest.terminal.run("machine")
        assert (machine["secure_boot"], machine["failed_units"]) == (False, [])
        assert guest.modality.store() != SUCCESS

        name = guest.disk_name(used)
        with pytest.raises(Refused, match=f"erase {name}"):
            guest.terminal.run(f"disk format {name}")
        system = guest.disk_name(guest.machine.system_disk)
        with pytest.raises(Refused, match="system disk"):
            guest.terminal.run(f'disk format {system} --confirm "erase {system}"')
        assert used.file.read_bytes() == content

        guest.terminal.run(f'disk format {name} --confirm "erase {name}"')
        guest.wait_until_storing()
        assert guest.modality.store() == SUCCESS

        guest.qmp.pull(used)
        until("the disk is missed", lambda: "missing" in (guest.terminal.run("disk list")["problem"] or ""))
        assert guest.modality.store() != SUCCESS
        until("the alarm says so", lambda: "missing" in (guest.alarm("data-disk") or {}).get("detail", ""))
        assert "no data disk" in guest.terminal.answer("status")
        guest.qmp.plug(used)
        guest.wait_until_storing()
        guest.modality.assert_nothing_lost()

        guest.terminal.run("disk repair --confirm repair")
        guest.wait_until_storing()
        with pytest.raises(Refused, match="wipe all images"):
            guest.terminal.run("wipe --confirm yes")
        guest.modality.assert_nothing_lost()

        guest.terminal.run('wipe --confirm "wipe all images"')
        guest.wait_until_storing()
        assert guest.modality.find() == []
        assert guest.modality.store() == SUCCESS
