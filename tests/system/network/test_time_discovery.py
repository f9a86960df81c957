"""The loopback network stands for the site's. tests/vm/test_ethernet.py adds the firewall and the time daemon."""

import socket
import time
from ipaddress import IPv4Interface

import pytest

from appliance.system.network import rendering, time_discovery
from appliance.system.network.plan import Plan

BROADCAST, ANSWER = bytes([0x25, 2]) + bytes(46), bytes([0x24, 2]) + bytes(22)


def udp(address, port=0):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.settimeout(30)
    sock.bind((address, port))
    return sock


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Gives the discovery, and a function that has it hear a packet and returns the servers that it then knows."""

    def hear(packet, sender="127.0.0.2"):
        with udp(sender) as server:
            server.sendto(packet, listener.getsockname())
        discovery.receive()
        return time_discovery.found_servers(tmp_path / "servers")

    monkeypatch.setattr(time_discovery, "_own_addresses", lambda: [IPv4Interface("127.0.0.1/24")])
    with udp("127.0.0.1") as listener:
        discovery = time_discovery.Discovery(listener, tmp_path / "servers")
        yield discovery, hear


def test_a_server_that_answers_our_broadcast_is_found(site, monkeypatch):
    discovery, hear = site
    with udp("127.0.0.255") as server:
        monkeypatch.setattr(time_discovery, "PORT", server.getsockname()[1])
        discovery.ask()
        request = server.recv(99)
    assert (request[0], len(request)) == (0x23, 48)
    assert hear(request) == hear(ANSWER + bytes(24)) == ()
    assert hear(ANSWER + request[40:] + bytes(16)) == ("127.0.0.2",)


@pytest.mark.parametrize(
    ("packet", "sender"),
    [
        (BROADCAST[:47], "127.0.0.2"),
        (b"\xe5" + BROADCAST[1:], "127.0.0.2"),
        (b"\x25\x00" + BROADCAST[2:], "127.0.0.2"),
        (b"\x25\x10" + BROADCAST[2:], "127.0.0.2"),
        (BROADCAST, "127.0.1.2"),
    ],
    ids=["short", "unsynchronised", "stratum 0", "stratum 16", "another network"],
)
def test_what_is_no_server_for_us_is_ignored(site, packet, sender):
    assert site[1](packet, sender) == ()


def test_the_first_servers_stay_until_they_fall_silent(site):
    discovery, hear = site
    servers = [f"127.0.0.{n}" for n in range(9, 4, -1)]
    assert [hear(BROADCAST, one) for one in servers][-1] == tuple(servers[:4])
    moment = time.monotonic()
    hear(BROADCAST, servers[1])
    discovery.forget(before=moment)
    assert hear(BROADCAST, servers[4]) == (servers[1], servers[4])


def test_found_servers_come_after_the_named_ones_and_only_if_that_is_switched_on():
    found = ["10.1.2.9", "10.1.0.123"]
    assert rendering.ntp_file(Plan(), found) == ""
    assert "NTP=10.1.0.123 10.1.2.9\n" in rendering.ntp_file(Plan(ntp=("10.1.0.123",), ntp_broadcast=True), found)
