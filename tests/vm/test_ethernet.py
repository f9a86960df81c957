"""An appliance with two more ports, both cabled to one switch."""

import socket
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from aiosmtpd.controller import Controller

from hw.machine import Disk, blank_disk
from tests.support.mail import Inbox
from tests.support.peer import ECHO, Peer
from tests.support.terminal import Refused
from tests.vm import hospital
from tests.vm.guest import Guest
from tests.vm.hospital import BEHIND_THE_ROUTER, LEASE, LEASE6, SECOND_SERVER, SERVER, SERVER6
from tests.vm.waiting import until

pytestmark = pytest.mark.slow

OWN, OWN6 = "192.0.2.7", "2001:db8::7"
DAY_S = 86_400


@pytest.fixture(scope="module")
def cabled(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cabled")
    data = Disk("data", blank_disk(directory / "data.raw", 700))
    with hospital.network(directory), Guest(directory, data, taps=hospital.TAPS) as guest:
        guest.commission()
        yield guest


@pytest.fixture
def bonded(cabled):
    """Each test's changes are rolled back after it."""
    cabled.terminal.run("set network_confirm_s 600")
    cabled.terminal.run("network bond lan3 lan4")
    cabled.terminal.run(f"network set bond1 {OWN}/24 {OWN6}/64 --mtu 9000")
    until("the bond answers", lambda: echoes(OWN))
    yield cabled
    if cabled.terminal.run("network show")["confirm_within_s"]:
        cabled.terminal.run("network revert")


def echoes(address):
    try:
        with Peer(sock=socket.create_connection((address, 104), 5)).associate([ECHO]) as peer:
            return bool(peer.accepted)
    except OSError:
        return False


def answers(guest, what):
    try:
        return guest.terminal.run(f"ping {what} --count 1")
    except Refused:
        return None


def days_ahead(guest):
    return round(
        (datetime.fromisoformat(guest.terminal.run("time show")["now"]) - datetime.now(UTC)).total_seconds() / DAY_S
    )


def test_names_and_time_come_from_dhcp_until_they_are_set(cabled):
    until("there is a lease", lambda: f"{LEASE}/24" in cabled.terminal.run("machine")["addresses"])
    assert until("the name is known", lambda: answers(cabled, "ct1.example"))["address"] == SERVER
    with hospital.time_server(SERVER, 2 * DAY_S), hospital.time_server(BEHIND_THE_ROUTER, 5 * DAY_S):
        until("the clock follows DHCP's server", lambda: days_ahead(cabled) == 2)
        assert {"id": "clock", "state": "ok"}.items() <= next(
            check for check in cabled.terminal.run("health")["checks"] if check["id"] == "clock"
        ).items()

        port = next(name for name in ("lan3", "lan4") if f"{LEASE}/24" in cabled.link(name)["addresses"])
        assert not answers(cabled, BEHIND_THE_ROUTER)
        cabled.terminal.run(f"network route add 198.51.100.0/24 {SERVER} --link {port}")
        until("the route works", lambda: answers(cabled, BEHIND_THE_ROUTER))
        cabled.terminal.run(f"time ntp {BEHIND_THE_ROUTER}")
        until("the clock follows the server that was set", lambda: days_ahead(cabled) == 5)
    cabled.terminal.run("network revert")


def test_a_domain_under_local_is_asked_of_the_name_server(cabled):
    def address(name):
        return (answers(cabled, name) or {}).get("address")

    until("DHCP's server is asked", lambda: address("ris.hospital.local") == SERVER)
    cabled.terminal.run("network dns dhcp --search hospital.local")
    until("the short name is known", lambda: address("ris") == SERVER)

    # A port that the plan mentions has a file of its own.
    for port in ("lan3", "lan4"):
        cabled.terminal.run(f"network set {port} dhcp")
    cabled.terminal.run("network dns dhcp --search none")
    until("both kinds of name are known", lambda: address("ris.hospital.local") == address("ct1.example") == SERVER)
    cabled.terminal.run("network revert")

    with hospital.second_name_server("pacs.hospital.local", SECOND_SERVER):
        cabled.terminal.run(f"network dns {SECOND_SERVER} --search hospital.local")
        until("the server that was set is asked", lambda: address("pacs") == SECOND_SERVER)
        assert cabled.terminal.run("network show")["dns"] == [SECOND_SERVER]
        assert not address("ris.hospital.local")
    cabled.terminal.run("network revert")


def test_fixed_addresses_names_and_large_frames_work(bonded):
    until("IPv6 answers", lambda: echoes(OWN6))
    assert answers(bonded, SERVER6)
    assert answers(bonded, f"{SERVER} --size 8972")
    assert not answers(bonded, f"{SERVER} --size 8973")
    bonded.terminal.run(f"network dns {SERVER} --search example")
    assert until("the short name is known", lambda: answers(bonded, "ct1"))["address"] == SERVER


def test_a_time_server_is_found_by_its_broadcast_once_that_is_switched_on(bonded):
    def is_found():
        hospital.announce_time_server()
        return bonded.terminal.run("time show").get("found") == [SERVER]

    with hospital.time_server(SERVER, 9 * DAY_S):  # The bond has a fixed address, so DHCP names no server.
        assert not is_found()
        bonded.terminal.run("time broadcast on")
        until("the server is found", is_found)
        until("the clock follows it", lambda: days_ahead(bonded) == 9)
    bonded.terminal.run("time broadcast off")
    assert not is_found()


def test_a_vlan_is_tagged_on_the_wire(bonded):
    with hospital.vlan_tags() as next_tag:
        bonded.terminal.run("network vlan bond1 20 203.0.113.7/24")
        until("it is up", lambda: bonded.link("bond1.20")["addresses"])
        answers(bonded, "203.0.113.1")
        assert next_tag() == 20
    bonded.terminal.run("network remove bond1.20")
    assert "203.0.113.7/24" not in bonded.terminal.run("machine")["addresses"]


def test_a_bond_outlives_a_cable_and_the_alarm_goes_by_syslog_and_mail(bonded):
    inbox = Inbox()
    relay = Controller(inbox, SERVER, 25)
    relay.start()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as syslog:
        syslog.bind((SERVER, 514))
        syslog.settimeout(300)
        for setting in (f"syslog_server {SERVER}", f"mail_server {SERVER}", "mail_to pacs@example.org"):
            bonded.terminal.run(f"set {setting}")
        assert (bonded.link("lan3")["state"], bonded.link("lan4")["state"]) == ("up", "standby")
        bonded.qmp.execute("set_link", {"name": "nic-tap0", "up": False})
        try:
            until("the spare port has taken over", lambda: bonded.link("lan4")["state"] == "up" and echoes(OWN))
            while b"alarm link raised (warning): lan3: no carrier" not in syslog.recv(2048):
                pass
            until("the mail comes", lambda: any("lan3: no carrier" in mail.get_content() for mail in inbox))
        finally:
            bonded.qmp.execute("set_link", {"name": "nic-tap0", "up": True})
            relay.stop()


def test_ports_keep_their_names_and_settings_when_their_cards_move(bonded, tmp_path):
    def macs():
        return {port["link"]: port["mac"] for port in bonded.terminal.run("network ports")}

    bonded.terminal.run("network confirm")
    before = macs()
    bonded.terminal.type("poweroff")
    bonded.terminal.converse(('Type "power off"', "power off"))
    bonded.wait_until_off("guest-shutdown")
    # One more card ahead of them puts each in the slot of its neighbour.
    bonded.machine = replace(
        bonded.machine, disks=(*bonded.machine.disks, Disk("more", blank_disk(tmp_path / "more.raw", 1)))
    )
    bonded.power_on()
    bonded.resume()
    assert macs() == before
    until("the bond answers", lambda: echoes(OWN))

    bonded.terminal.run("network remove bond1")
    until("the first port has its address", lambda: f"{OWN}/24" in bonded.link("lan3")["addresses"])
    bonded.terminal.run("network set lan3 dhcp dhcp6 --mtu 1500")
    bonded.terminal.run("network confirm")


def test_ipv6_addresses_come_from_the_router_and_from_dhcp(cabled, tmp_path):
    def addresses():
        found = [one.partition("/")[0] for one in cabled.link("lan3")["addresses"] if one.startswith("2001:db8:")]
        return len(found) == 2 and found

    cabled.terminal.run("network set lan4 off")  # There is one lease.
    with hospital.ipv6_router(tmp_path):
        cabled.terminal.run("network set lan3 dhcp6")
        cabled.terminal.run("network confirm")
        found = until("both addresses have come", addresses)
        assert LEASE6 in found
        until("both answer", lambda: all(map(echoes, found)))
