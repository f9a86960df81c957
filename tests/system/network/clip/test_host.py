"""What takes minutes, or more hosts than a fibre has ends. tests/vm/test_atm.py runs the real kernel and atmsigd."""

import errno
import os
from dataclasses import replace

import pytest

from appliance.system.network.clip import host, sockets
from appliance.system.network.clip.atmarp import Operation, Packet, Party
from appliance.system.network.clip.calls import Connected, Ended, Offered, OwnAddress
from appliance.system.network.plan import Atm, Pvc

OWN, SERVER, PEER, OTHER = (Party(f"10.9.0.{n}", f"47{'00' * 17}0{n}00") for n in (1, 2, 3, 4))
CLIENT = Atm("10.9.0.1/24", arp_server=SERVER.atm_address, arp_server_ip=SERVER.ip)
NETWORK_SIDE = Atm("10.9.0.1/24", own_atm_address=OWN.atm_address, is_network_side=True)


class Channel:
    def __init__(self):
        self.carries, self.sent, self.is_open, self.incoming = None, [], True, b""

    def carry(self, ip):
        self.carries = ip

    def send(self, data):
        self.sent.append(Packet.decode(data))

    def receive(self):
        return self.incoming

    def close(self):
        self.is_open = False


class Fibre:
    """A host, and what lies below it: the adapter, the switch and the clock."""

    def __init__(self, atm):
        self.now, self.is_attached, self.has_adapter = 0, True, True
        self.channels, self.called, self.released, self.rejected = {}, [], [], 0
        self.host = host.Host(atm, self, self, lambda: self.now)
        self.host.tick()
        if atm.is_switched:
            self.host.on_signalling(OwnAddress(OWN.atm_address))

    def open(self, circuit, qos, idle_timeout_s):
        if not self.has_adapter:
            raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
        self.channels[circuit] = Channel()
        return self.channels[circuit]

    def reaches(self, ip):
        return ip != OWN.ip

    def ask_own_address(self):
        pass

    def make(self, atm_address):
        self.called.append(atm_address)
        return len(self.called)

    def accept(self):
        return 100 + len(self.channels)

    def reject(self):
        self.rejected += 1

    def release(self, call):
        self.released.append(call)

    def connect(self, circuit):
        """Complete the last call."""
        self.host.on_signalling(Connected(len(self.called), circuit))
        return self.channels[circuit]

    def call_in(self, caller, circuit, called=OWN):
        self.host.on_signalling(Offered(caller.atm_address, called.atm_address, circuit, sockets.UBR))
        return self.channels.get(circuit)

    def deliver(self, channel, packet):
        channel.incoming = packet.encode() if isinstance(packet, Packet) else packet
        self.host.on_readable(next(one for one in self.host.circuits if one.channel is channel))

    def wait(self, seconds):
        self.now += seconds
        self.host.tick()


@pytest.fixture
def client():
    fibre = Fibre(CLIENT)
    fibre.server = fibre.connect("0.0.32")
    assert fibre.host.status().switched == "the ATMARP server takes our call, but does not register us"
    assert Packet(Operation.REQUEST, OWN, Party(OWN.ip)) in fibre.server.sent
    fibre.deliver(fibre.server, Packet(Operation.REPLY, OWN, OWN))
    assert fibre.host.status().switched == "on"
    return fibre


def test_a_peer_is_resolved_by_the_server_and_called_once(client):
    client.host.on_need(PEER.ip)
    assert client.server.sent[-1] == Packet(Operation.REQUEST, OWN, Party(PEER.ip))
    for _ in range(2):
        client.deliver(client.server, Packet(Operation.REPLY, PEER, OWN))
        client.wait(host.TICK_S)
    assert client.called == [SERVER.atm_address, PEER.atm_address]
    assert client.connect("0.0.33").carries == PEER.ip


def test_only_the_server_is_believed_and_only_about_what_was_asked(client):
    client.host.on_need(PEER.ip)
    client.deliver(client.call_in(OTHER, "0.0.33"), Packet(Operation.REPLY, replace(OTHER, ip=PEER.ip), OWN))
    client.deliver(client.server, Packet(Operation.REPLY, OTHER, OWN))
    assert client.called == [SERVER.atm_address]


def test_a_caller_carries_the_address_that_it_names_in_our_network(client):
    channel = client.call_in(PEER, "0.0.33")
    for ip in ("192.0.2.3", OWN.ip):
        client.deliver(channel, Packet(Operation.INVERSE_REQUEST, replace(PEER, ip=ip)))
    client.deliver(channel, b"no ATMARP")
    assert (channel.carries, channel.is_open) == (None, True)
    for ip in (PEER.ip, OTHER.ip):
        client.deliver(channel, Packet(Operation.INVERSE_REPLY, replace(PEER, ip=ip), OWN))
    assert channel.carries == PEER.ip


def test_a_call_for_another_address_or_without_a_channel_is_rejected(client):
    client.call_in(PEER, "0.0.33", called=OTHER)
    client.has_adapter = False
    client.call_in(PEER, "0.0.33")
    assert (client.rejected, len(client.host.circuits)) == (2, 1)


def test_the_registration_is_renewed_and_a_silent_peer_is_released(client):
    silent = client.call_in(PEER, "0.0.33")
    client.deliver(silent, Packet(Operation.INVERSE_REPLY, PEER, OWN))
    client.server.sent.clear()
    client.wait(host.REFRESH_S + 1)
    assert Packet(Operation.REQUEST, OWN, Party(OWN.ip)) in client.server.sent
    assert silent.sent[-1].operation is Operation.INVERSE_REQUEST
    client.deliver(client.server, Packet(Operation.REPLY, OWN, OWN))
    client.wait(host.CLIENT_VALID_S - host.REFRESH_S)
    assert (silent.is_open, len(client.released), client.host.status().switched) == (False, 1, "on")


def test_a_lost_server_is_reported_and_called_again(client):
    client.host.on_signalling(Ended(1, "the call was released"))
    assert client.host.status().switched == "the ATMARP server is no longer connected: the call was released"
    client.wait(host.TICK_S)
    assert (client.released, client.called) == ([1], [SERVER.atm_address] * 2)


def test_another_host_with_our_ip_address_is_reported(client):
    client.deliver(client.server, Packet(Operation.REPLY, replace(OTHER, ip=OWN.ip), OWN))
    assert f"registered for another host, {OTHER.atm_address}" in client.host.status().switched


def test_the_server_remembers_a_client_without_a_circuit_for_twenty_minutes():
    fibre = Fibre(NETWORK_SIDE)
    channel = fibre.call_in(PEER, "0.0.32")
    fibre.deliver(channel, Packet(Operation.REQUEST, PEER, Party(PEER.ip)))
    fibre.deliver(channel, unknown := Packet(Operation.REQUEST, PEER, Party(OTHER.ip)))
    assert channel.sent == [Packet(Operation.REPLY, PEER, PEER), replace(unknown, operation=Operation.NAK)]
    fibre.deliver(channel, b"")

    fibre.wait(host.SERVER_VALID_S - 60)
    fibre.host.on_need(PEER.ip)
    fibre.host.on_signalling(Ended(1, "Connection refused"))
    fibre.wait(61)
    fibre.host.on_need(PEER.ip)
    assert fibre.called == [PEER.atm_address]


def test_a_pvc_answers_inatmarp_keeps_its_peer_and_is_opened_again():
    fibre = Fibre(replace(NETWORK_SIDE, pvcs=(Pvc(PEER.ip, "0.0.100"),)))
    fibre.deliver(pvc := fibre.channels["0.0.100"], Packet(Operation.INVERSE_REQUEST, Party(OTHER.ip)))
    assert (pvc.carries, pvc.sent) == (PEER.ip, [Packet(Operation.INVERSE_REPLY, OWN, Party(OTHER.ip))])
    fibre.deliver(svc := fibre.call_in(PEER, "0.0.32"), Packet(Operation.INVERSE_REQUEST, PEER))
    assert svc.carries is None

    fibre.has_adapter = False
    fibre.deliver(pvc, b"")
    fibre.wait(host.TICK_S)
    assert fibre.host.status().problem == "circuit 0.0.100 does not open: No such device"
    fibre.has_adapter = True
    fibre.wait(host.TICK_S)
    assert (fibre.host.status().problem, fibre.channels["0.0.100"].is_open) == ("", True)
