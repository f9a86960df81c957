import struct
import threading

import pytest

from appliance.errors import ApplianceError
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.label import FORMAT_VERSION
from appliance.system import slot_format, updates
from appliance.system.updates import Slot, State, check_data_format

LATER = FORMAT_VERSION + 1


@pytest.mark.parametrize("offered", [FORMAT_VERSION, FORMAT_VERSION + 1])
def test_the_same_or_a_later_data_format_is_taken(offered: int) -> None:
    check_data_format({"meta": {"appliance": {"data-format": str(offered)}}})


def test_a_bundle_that_names_no_data_format_is_refused() -> None:
    with pytest.raises(ApplianceError, match="data format"):
        check_data_format({})


def kernel_image(os_release):
    """A Portable Executable whose first section also holds text that looks like a data format."""
    sections = {b".linux": b"\nDATA_FORMAT=99\n", b".osrel": os_release.encode()}
    image = struct.pack("<2s58xI4s2xH12xH2x240x", b"MZ", 64, b"PE", len(sections), 240)
    offset = len(image) + 40 * len(sections)
    for name, content in sections.items():
        image += struct.pack("<8sI8xI16x", name, len(content), offset)
        offset += len(content)
    return image + b"".join(sections.values())


class Machine:
    """An appliance that runs a later version in slot b on today's data, with RAUC replaced by a list of its calls."""

    def __init__(self, folder, monkeypatch):
        self.directory = DataDirectory.open(folder / "data")
        self.other_image = folder / "a.efi"
        self.other_image.write_bytes(kernel_image("IMAGE_ID=dicom-appliance\nIMAGE_VERSION=old\n"))
        self.running = self.other = State.GOOD
        self.rauc = []
        manifest = {"update": {}, "meta": {"appliance": {"data-format": str(FORMAT_VERSION)}}}
        monkeypatch.setattr(label, "FORMAT_VERSION", LATER)
        monkeypatch.setattr(slot_format, "KERNEL_IMAGES", folder)
        monkeypatch.setattr(updates, "run", lambda *words: self.rauc.append(" ".join(map(str, words[1:]))))
        monkeypatch.setattr(updates, "run_json", lambda *_: manifest)
        monkeypatch.setattr(updates, "slots", self.slots)

    def slots(self):
        return Slot("b", True, self.running, "new"), Slot("a", False, self.other, "old")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def test_an_earlier_version_is_taken_while_the_data_has_its_format(machine):
    updates.roll_back(machine.directory.data_format())
    updates.install("/earlier.raucb", machine.directory.data_format())
    assert machine.rauc == ["status mark-active other", "install /earlier.raucb"]


@pytest.mark.parametrize("raised", ["directory", "disk"])
def test_an_earlier_version_is_refused_once_the_format_is_raised(machine, raised):
    if raised == "directory":
        machine.directory.raise_format()
    else:
        label.raise_disk_format(machine.directory.online, LATER)
    with pytest.raises(
        ApplianceError, match=rf"slot a \(old\) knows data format 1, and the archive has format {LATER}"
    ):
        updates.roll_back(machine.directory.data_format())
    with pytest.raises(ApplianceError, match=f"the archive has format {LATER}"):
        updates.install("/earlier.raucb", machine.directory.data_format())
    assert machine.rauc == []


def test_a_slot_that_states_the_raised_format_is_taken(machine):
    machine.directory.raise_format()
    machine.other_image.write_bytes(kernel_image(f"IMAGE_VERSION=old\nDATA_FORMAT={LATER}\n"))
    updates.roll_back(machine.directory.data_format())
    assert machine.rauc == ["status mark-active other"]


@pytest.mark.parametrize("kept_bytes", [0, 70, 340])
def test_a_slot_whose_kernel_image_is_cut_short_is_refused(machine, kept_bytes):
    machine.other_image.write_bytes(machine.other_image.read_bytes()[:kept_bytes])
    with pytest.raises(ApplianceError, match="kernel image of slot a cannot be read"):
        updates.roll_back(machine.directory.data_format())
    assert machine.rauc == []


def test_the_format_is_raised_only_after_the_trial_with_the_disk_there_and_no_rollback_waiting(machine):
    online = machine.directory.online

    def outcome():
        return updates.raise_format_after_trial(machine.directory, threading.Lock()), machine.directory.data_format()

    machine.running = State.ON_TRIAL
    assert outcome() == (False, FORMAT_VERSION)
    machine.running, machine.other = State.GOOD, State.NEXT
    assert outcome() == (False, FORMAT_VERSION)
    machine.other = State.GOOD
    online.rename(online.with_name("away"))
    assert outcome() == (False, FORMAT_VERSION)
    online.with_name("away").rename(online)
    assert outcome() == outcome() == (True, LATER)
