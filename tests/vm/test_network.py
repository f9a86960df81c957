"""Addresses, and the way back from a bad one."""

import pytest

from hw.machine import DHCP_ADDRESS
from tests.support.terminal import Refused
from tests.vm import engineer
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until


def test_a_bad_address_is_rolled_back_by_itself(guest):
    guest.terminal.run("set network_confirm_s 20")
    try:
        guest.terminal.run("network set lan1 10.77.0.5/24")
    finally:
        guest.terminal.run("set network_confirm_s 120")
    until("the address is applied", lambda: guest.link("lan1")["addresses"] == ["10.77.0.5/24"])
    assert not guest.modality.echo()

    guest.wait_until_serving()
    assert guest.link("lan1")["addresses"] == [f"{DHCP_ADDRESS}/24"]
    assert "! a network change was rolled back: it was not confirmed in time" in guest.terminal.news
    with pytest.raises(Refused, match="rolled back"):
        guest.terminal.run("network confirm")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("network set lan1 10.0.2.300/24", "'10.0.2.300/24': expected an IP address"),
        ("network set lan1 10.0.2.15/24 --gateway 10.0.9.1", "gateway 10.0.9.1 is outside the network 10.0.2.0/24"),
        ("network set lan7 dhcp", "no port lan7; this machine has lan1, lan2"),
        ("network set lan1 --mtu 9216", "lan1 cannot carry an MTU of 9216"),
        ("time zone Europe/Berln", "did you mean Europe/Berlin"),
        ("atm pvc add 10.9.0.2 0.100", "ATM needs an address first"),
    ],
)
def test_a_typing_error_is_named_and_changes_nothing(guest, command, message):
    with pytest.raises(Refused, match=message):
        guest.terminal.run(command)
    shown = guest.terminal.run("network show")
    assert (shown["confirm_within_s"], shown["links"][0]["setting"]) == (None, ["dhcp", "dhcp6"])


def test_a_speed_is_forced_and_let_go(guest):
    guest.terminal.run("network set lan1 --speed 100half")
    until("the card runs at that speed", lambda: guest.link("lan1")["speed"] == "100half")
    guest.terminal.run("network revert")
    until("it negotiates again", lambda: guest.link("lan1")["speed"] == "1000full")
    guest.wait_until_serving()


def test_a_station_is_known_by_the_local_hosts_table(guest):
    guest.terminal.run("network host add viewer.example 10.0.2.100")
    guest.terminal.run("station remove VIEWER")
    guest.terminal.run(f"station add VIEWER viewer.example {guest.modality.receiver_port}")
    assert guest.modality.store() == SUCCESS
    guest.modality.assert_nothing_lost()
    guest.terminal.run("station remove VIEWER")
    guest.admit_modality()
    guest.terminal.run("network revert")


def test_a_pulled_cable_reaches_console_and_panel_and_clears(rack):
    with rack.panel() as panel:
        rack.qmp.execute("set_link", {"name": "nic1", "up": False})
        engineer.read(panel, "WARN link", "lan2: no carrier")
        assert "WARNING link: lan2: no carrier" in rack.terminal.answer("status")
        rack.qmp.execute("set_link", {"name": "nic1", "up": True})
        until("the alarm clears", lambda: not rack.alarm("link"), 3)
        until("the panel has let it go", lambda: "link" not in panel.lines[0])
