"""The front panel, by its keys and its display."""

import pytest

from hw.machine import DHCP_ADDRESS
from tests.vm import engineer
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until


def test_its_pages_come_back_each_time_that_it_is_plugged_in(rack):
    assert rack.modality.store() == SUCCESS
    for _ in range(2):
        with rack.panel() as panel:
            until("it is lit", lambda: panel.lines[0] and panel.leds[:3] == ["green", "green", "off"])
            engineer.page_to(panel, f"AE {engineer.TITLE}")
            engineer.read(panel, f"{DHCP_ADDRESS}/24", "Ready")
            engineer.page_to(panel, "Total 1930 MB")
            with rack.modality.association():
                engineer.page_to(panel, "Associations")
                engineer.read(panel, "Associations: 1", "CT1")
                assert panel.leds[2] == "green"


def test_an_address_is_set_with_the_keys_behind_the_pin(rack):
    engineer.set_pin(rack.terminal)
    with rack.panel() as panel:
        until("it is lit", lambda: panel.lines[0])
        engineer.choose_with_pin(panel, 0, "1111")
        engineer.read(panel, "Wrong PIN")
        panel.press("enter")
        assert rack.terminal.run("audit --who 'front panel' --lines 1")[0]["outcome"] == "failed"

        def is_let_in():
            engineer.choose_with_pin(panel, 0)
            until("it has judged", lambda: panel.lines[0].startswith(("Which port?", "Try again")), 0.1)
            return panel.lines[0] == "Which port?"

        until("the delay is over", is_let_in)
        panel.press("down", "enter")
        engineer.read(panel, "lan2", ">Fixed address")
        panel.press("enter")
        engineer.read(panel, "Address", "010.000.003.015/24")
        engineer.dial(panel, "010.000.003.015/24", "010.000.003.142/24")
        engineer.read(panel, "Gateway", "000.000.000.000")
        panel.press("enter")
        engineer.read(panel, "10.0.3.142/24", ">Keep it")
        panel.press("enter")
        engineer.read(panel, "AE ", "10.0.3.142/24")
    assert rack.link("lan2")["addresses"] == ["10.0.3.142/24"]
    assert rack.terminal.run("network show")["confirm_within_s"] is None


@pytest.mark.slow
def test_the_panel_shuts_the_appliance_down(rack):
    engineer.set_pin(rack.terminal)
    with rack.panel() as panel:
        until("it is lit", lambda: panel.lines[0])
        engineer.choose_with_pin(panel, 1)
        engineer.read(panel, "Shut down?", ">No")
        panel.press("down", "enter")
        engineer.read(panel, "Shutting down")
        rack.wait_until_off("guest-shutdown")
    rack.power_on()
    rack.resume()
    assert rack.terminal.run("audit --who 'front panel' --grep poweroff")
