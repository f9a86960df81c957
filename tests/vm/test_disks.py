"""Machines with other disks than one blank one. Between them they boot from every kind of bus."""

import re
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


def wait_for_problem(guest: Guest, text: str) -> None:
    until(f"the problem is that {text}", lambda: text in (guest.terminal.run("disk list")["problem"] or ""))


def question_of(guest: Guest, command: str) -> tuple[str, str]:
    """The command's question, and the option that answers it."""
    with pytest.raises(Refused, match="--confirm") as refusal:
        guest.terminal.run(command)
    return str(refusal.value), re.search(r'--confirm ".*? @\w+"', str(refusal.value))[0]


def store_study(guest: Guest) -> tuple[str, dict[str, str]]:
    guest.modality.begin_study()
    assert guest.modality.store() == SUCCESS
    return guest.modality.study, guest.modality.acknowledged


def start_with(guest: Guest, *disks: Disk) -> None:
    guest.machine = replace(guest.machine, disks=disks)
    guest.power_on()
    guest.resume()


@pytest.mark.slow
def test_a_disk_that_is_out_of_date_is_not_taken_for_the_archive(tmp_path: Path) -> None:
    first, second, third = (new_disk(tmp_path, name) for name in ("first", "second", "third"))
    with Guest(tmp_path, first, second) as guest:
        modality = guest.modality
        guest.commission()
        wait_for_mirror(guest, "whole")
        assert "nosymfollow" in guest.terminal.run("disk list")["mount_options"]
        studies = dict(store_study(guest) for _ in range(2))

        # A member that was only reseated rejoins by itself.
        guest.qmp.pull(first)
        wait_for_mirror(guest, "degraded")
        guest.qmp.plug(first)
        wait_for_mirror(guest, "whole")

        guest.qmp.pull(first)
        wait_for_mirror(guest, "degraded")
        guest.qmp.plug(third)
        wait_for_mirror(guest, "whole")
        deleted = next(iter(studies))
        guest.terminal.run(f"study delete {deleted}")
        del studies[deleted]
        studies |= [store_study(guest) for _ in range(3)]
        guest.cut_power()  # The last files are in the journal only.

        start_with(guest, first)
        wait_for_problem(guest, "is out of date")
        assert modality.store() != SUCCESS
        alarm = until("there is an alarm", lambda: guest.alarm("data-disk"))
        assert (alarm["state"], "put in the disk that was used last" in alarm["detail"]) == ("critical", True)

        # After a power cut, either half alone may lack the last image.
        guest.qmp.plug(second)
        wait_for_problem(guest, "the other half may hold more")
        guest.qmp.pull(second)
        wait_for_problem(guest, "is out of date")

        accept = f"disk accept {guest.disk_name(first)}"
        question, answer = question_of(guest, accept)
        assert "its 2 images" in question
        guest.terminal.run(f"{accept} {answer}")
        guest.wait_until_storing()
        studies |= [store_study(guest)]
        guest.press_power_button()

        # Both halves have been written. The accepted one stays the archive, and the other is left as it is.
        content = second.file.read_bytes()
        start_with(guest, second, first)
        guest.wait_until_storing()
        assert modality.study in modality.find()
        assert "3 images and 1 correction" in until("there is an alarm", lambda: guest.alarm("other-disks"))["detail"]
        name = guest.disk_name(second)
        assert "3 images and 1 correction" in question_of(guest, f"disk add {name}")[0]
        (report,) = guest.terminal.run(f"disk import {name}")["partitions"]
        assert (report["stored"], report["corrections"]) == (3, 1)
        assert second.file.read_bytes() == content
        assert sorted(modality.find()) == sorted(studies)
        until("the alarm clears", lambda: not guest.alarm("other-disks"))

        question, answer = question_of(guest, f"disk add {name}")
        assert "no images or corrections of its own" in question
        guest.terminal.run(f"disk add {name} {answer}")
        wait_for_mirror(guest, "whole")
        guest.press_power_button()

        # After a shutdown, either half is known to be complete.
        start_with(guest, second)
        guest.wait_until_storing()
        for modality.study, modality.acknowledged in studies.items():
            modality.assert_nothing_lost()

        question, answer = question_of(guest, "wipe")
        assert "6 images" in question
        store_study(guest)
        assert "no longer what was shown" in question_of(guest, f"wipe {answer}")[0]
        modality.assert_nothing_lost()


@pytest.mark.slow
def test_a_mirror_outlives_its_members_and_its_chassis(tmp_path: Path) -> None:
    first, second, spare, used = (new_disk(tmp_path, name) for name in ("first", "second", "spare", "used"))
    run("mkfs.vfat", used.file)
    with Guest(tmp_path, first, second, bus=Bus.NVME) as old:
        old.commission()
        wait_for_mirror(old, "whole")
        assert old.modality.store() == SUCCESS
        old.cut_power()
        start_with(old, first, second)
        wait_for_mirror(old, "whole")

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
        # A new system disk cannot know whether the other half went on without this one.
        wait_for_problem(new, "the other half may hold more")
        assert new.modality.store() != SUCCESS
        name = new.disk_name(used)
        new.terminal.run(f'disk accept {name} --confirm "accept {name}"')
        new.wait_until_storing()
        new.modality.study, new.modality.acknowledged = old.modality.study, old.modality.acknowledged
        new.modality.assert_nothing_lost()


def run_to_its_end(guest: Guest, command: str) -> dict:
    """Start a check or a repair of the mirror, and return its result. It waits by itself for the first resync."""
    guest.terminal.run(command)
    until("the kernel has been through the mirror", lambda: not guest.terminal.run("mirror show")["running"], 3)
    return guest.terminal.run("mirror show")["last"]


@pytest.mark.slow
def test_a_check_of_the_mirror_finds_disks_that_differ_and_a_repair_mends_them(tmp_path: Path) -> None:
    first, second = (new_disk(tmp_path, name) for name in ("first", "second"))
    with Guest(tmp_path, first, second) as guest:
        guest.commission()
        wait_for_mirror(guest, "whole")
        store_study(guest)
        assert guest.terminal.run("mirror show")["next"]
        sound = run_to_its_end(guest, "mirror check")
        assert (sound["action"], sound["mismatched_sectors"]) == ("check", 0)
        guest.press_power_button()

        with second.file.open("r+b") as file:  # Far from the superblock, and in blocks that the file system has free.
            file.seek(600 << 20)
            file.write(b"rot!" * 1024)
        start_with(guest, first, second)
        wait_for_mirror(guest, "whole")
        assert guest.terminal.run("mirror show")["last"] == sound
        assert run_to_its_end(guest, "mirror check")["mismatched_sectors"] >= 8
        alarm = until("there is an alarm", lambda: guest.alarm("raid"))
        assert (alarm["state"], "sectors differ" in alarm["detail"]) == ("warning", True)
        assert "`mirror repair`" in alarm["advice"]

        repaired = run_to_its_end(guest, f"mirror repair {question_of(guest, 'mirror repair')[1]}")
        assert (repaired["action"], repaired["mismatched_sectors"] >= 8) == ("repair", True)
        until("the alarm clears", lambda: not guest.alarm("raid"), 3)
        assert run_to_its_end(guest, "mirror check")["mismatched_sectors"] == 0
        guest.modality.assert_nothing_lost()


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
