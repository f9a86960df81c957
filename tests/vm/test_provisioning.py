"""Commissioning with no keyboard, and undoing it."""

from dataclasses import replace
from pathlib import Path

import pytest

from appliance.access.passwords import PasswordHash
from hw.machine import HOST_ADDRESS, Bus, Disk, blank_disk
from tests.support.terminal import PASSWORD, Refused
from tests.vm import media
from tests.vm.guest import Guest
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

PRESETS = """\
password_hash = "{password}"

[network]
hostname = "pacs-1"
interface = "52-54-00-12-34-57"
address = "10.0.3.77/24"

[settings]
ae_title = "WARD7"

[[stations]]
ae_title = "CT1"
host = "{host}"
"""


@pytest.mark.slow
def test_presets_last_until_a_factory_reset_which_keeps_the_images(tmp_path: Path) -> None:
    file = tmp_path / "appliance.toml"
    file.write_text(PRESETS.format(password=PasswordHash.of(PASSWORD), host=HOST_ADDRESS), "utf-16", newline="\r\n")
    stick = Disk("stick", media.service_volume(tmp_path / "stick.raw", file), Bus.USB)
    data = Disk("data", blank_disk(tmp_path / "data.raw", 700), Bus.NVME)

    with Guest(tmp_path, data, stick) as guest:

        def assert_preset() -> None:
            guest.resume()
            until("the address is set", lambda: "10.0.3.77/24" in guest.terminal.run("machine")["addresses"])
            assert guest.terminal.run("machine")["hostname"] == "pacs-1"
            assert guest.modality.store() == SUCCESS

        guest.modality.called = "WARD7"
        guest.power_on()
        assert_preset()
        guest.press_power_button()
        guest.machine = replace(guest.machine, disks=(data,))
        guest.power_on()
        assert_preset()

        with pytest.raises(Refused, match="reset settings"):
            guest.terminal.run("factory-reset")
        guest.terminal.type('factory-reset --confirm "reset settings"')
        guest.terminal.expect("BdsDxe: starting")
        guest.modality.called = "arm"
        guest.terminal.choose_password()
        guest.wait_until_serving()
        machine = guest.terminal.run("machine")
        assert machine["hostname"] == "appliance"
        assert "10.0.3.77/24" not in machine["addresses"]
        assert guest.modality.store() != SUCCESS

        guest.admit_modality()
        guest.modality.assert_nothing_lost()
