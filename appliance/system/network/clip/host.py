"""What a host on a Classical IP network does (RFC 1577 section 6): it registers, resolves, calls and takes calls.

On a direct fibre it can be the ATMARP server too. It is driven by events and by `tick`, and never waits.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_interface

from appliance.system.network.clip import sockets
from appliance.system.network.clip.atmarp import Operation, Packet, Party
from appliance.system.network.clip.calls import Calls, Connected, Ended, Event, Offered, OwnAddress
from appliance.system.network.clip.sockets import Channel, Link
from appliance.system.network.clip.status import OFF, ON, Status, SwitchedCircuit
from appliance.system.network.plan import MAX_ENTRIES, Atm

log = logging.getLogger(__name__)

TICK_S = 3  # Whatever has had no answer is tried again this often.
REFRESH_S = 10 * 60
CLIENT_VALID_S, SERVER_VALID_S = 15 * 60, 20 * 60  # Section 6.5.
IDLE_TIMEOUT_S = 20 * 60
_RESOLVE_S = 30  # After that the kernel asks again, if it still has packets to send.
_WITHOUT_SELECTOR = slice(0, -2)


@dataclass(eq=False)
class Circuit:
    name: str  # ADAPTER.VPI.VCI
    channel: Channel
    peer: Party
    call: int | None  # None for a PVC.
    confirmed_at: float  # When the peer last told us who it is.


class Host:
    def __init__(self, atm: Atm, link: Link, calls: Calls, clock: Callable[[], float] = time.monotonic) -> None:
        self.circuits: list[Circuit] = []
        self._atm, self._link, self._calls, self._clock = atm, link, calls, clock
        self._network = ip_interface(atm.address).network
        self._own = Party(str(ip_interface(atm.address).ip))
        self._pvc_problem = ""
        self._ringing: dict[int, Party] = {}  # The calls that we have made and that are not connected yet.
        self._wanted_until: dict[str, float] = {}  # By the IP addresses that the kernel has packets for.
        self._server_call: int | None = None
        self._server_problem = "has not answered our call"
        self._registered_at: float | None = None
        self._clients: dict[str, tuple[Party, float]] = {}  # As the server: by IP address, with when each expires.

    def status(self) -> Status:
        svcs = tuple(SwitchedCircuit(one.peer.ip, one.name, one.peer.atm_address) for one in self._svcs())
        return Status(self._pvc_problem, self._switched(), self._own.atm_address, svcs)

    def tick(self) -> None:
        self._open_pvcs()
        if not self._atm.is_switched:
            return
        if not self._calls.is_attached:
            self._take_address("")
            self._calls.attach()
        self._calls.ask_own_address()
        if self._own.atm_address:
            self._age()
            self._register()
            for ip in self._wanted_until:
                self._resolve(ip)

    def on_need(self, ip: str) -> None:
        """The kernel has packets for this address, and no circuit."""
        if self._own.atm_address and self._is_switched_peer(ip) and len(self._wanted_until) < MAX_ENTRIES:
            self._wanted_until[ip] = self._clock() + _RESOLVE_S
            self._resolve(ip)

    def on_signalling(self, event: Event) -> None:
        match event:
            case OwnAddress(atm_address) if atm_address != self._own.atm_address:
                self._take_address(atm_address)
                self._register()
            case Offered():
                self._answer_call(event)
            case Connected(call, name) if call in self._ringing:
                self._open_call(call, name)
            case Connected(call) if circuit := self._circuit_of(call):  # One that we have accepted.
                self._ask_who(circuit)
            case Ended(call, cause):
                self._end_call(call, cause)

    def on_readable(self, circuit: Circuit) -> None:
        try:
            data = circuit.channel.receive()
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._close(circuit, "its channel has ended")
            return
        try:
            packet = Packet.decode(data)
        except ValueError as error:
            log.debug("an ATMARP packet on %s is ignored: %s", circuit.name, error)
            return
        self._on_packet(circuit, packet)

    def _switched(self) -> str:
        if not self._atm.is_switched:
            return OFF
        if not self._calls.is_attached:
            return "the signalling daemon does not answer"
        if not self._own.atm_address:
            if self._atm.own_atm_address:
                return "the adapter has no ATM address"
            return "the switch gives no address by ILMI; set one with `atm svc set --address`"
        if self._atm.arp_server and self._registered_at is None:
            return f"the ATMARP server {self._server_problem}"
        return ON

    # Circuits

    def _svcs(self) -> list[Circuit]:
        return [one for one in self.circuits if one.call is not None]

    def _circuit_of(self, call: int | None) -> Circuit | None:
        return next((one for one in self._svcs() if one.call == call), None)

    def _open_pvcs(self) -> None:
        self._pvc_problem = ""
        opened = {one.name for one in self.circuits if one.call is None}
        for pvc in self._atm.pvcs:
            if pvc.circuit in opened:
                continue
            if not self._link.reaches(pvc.peer):
                self._pvc_problem = f"circuit {pvc.circuit} does not open: the route to {pvc.peer} is not over ATM"
                continue
            try:
                self._open(pvc.circuit, sockets.UBR, Party(pvc.peer), None)
            except OSError as error:
                self._pvc_problem = f"circuit {pvc.circuit} does not open: {error.strerror}"

    def _open(self, name: str, qos: bytes, peer: Party, call: int | None) -> Circuit:
        is_kept = call is None or call == self._server_call
        channel = self._link.open(name, qos, 0 if is_kept else IDLE_TIMEOUT_S)
        try:
            if call is None or self._is_switched_peer(peer.ip):
                channel.carry(peer.ip)
        except OSError:
            channel.close()
            raise
        self.circuits.append(circuit := Circuit(name, channel, peer, call, self._clock()))
        return circuit

    def _close(self, circuit: Circuit, cause: str) -> None:
        if circuit.call is None:
            self._remove(circuit, cause)
        else:
            self._end_call(circuit.call, cause)

    def _remove(self, circuit: Circuit, cause: str) -> None:
        log.info("circuit %s to %s is closed: %s", circuit.name, circuit.peer.ip or "an unknown host", cause)
        self.circuits.remove(circuit)
        circuit.channel.close()

    def _age(self) -> None:
        now = self._clock()
        for circuit in self._svcs():
            if now - circuit.confirmed_at > CLIENT_VALID_S:
                self._close(circuit, "the host has not confirmed its address")
            elif now - circuit.confirmed_at > REFRESH_S or not circuit.peer.ip:
                self._ask_who(circuit)
        self._wanted_until = {ip: until for ip, until in self._wanted_until.items() if now < until}
        self._clients = {ip: entry for ip, entry in self._clients.items() if now < entry[1]}

    def _is_switched_peer(self, ip: str) -> bool:
        """Whether a switched circuit may carry the packets for this address. A PVC's peer keeps to its PVC."""
        has_pvc = any(pvc.peer == ip for pvc in self._atm.pvcs)
        return bool(ip) and ip_address(ip) in self._network and not has_pvc and self._link.reaches(ip)

    # Calls

    def _take_address(self, atm_address: str) -> None:
        for call in (*self._ringing, *(one.call for one in self.circuits if one.call is not None)):
            self._end_call(call, "signalling has started again")
        self._own = replace(self._own, atm_address=atm_address)

    def _call(self, peer: Party) -> int:
        self._ringing[call := self._calls.make(peer.atm_address)] = peer
        return call

    def _open_call(self, call: int, name: str) -> None:
        try:
            circuit = self._open(name, sockets.UBR, self._ringing[call], call)
        except OSError as error:
            self._end_call(call, f"circuit {name} does not open: {error.strerror}")
            return
        del self._ringing[call]
        log.info("circuit %s to %s is open", name, circuit.peer.ip)
        self._ask_who(circuit)  # Which also tells it who we are.
        if call == self._server_call:
            self._server_problem = "takes our call, but does not register us"
            self._register()

    def _answer_call(self, offer: Offered) -> None:
        is_for_us = offer.called[_WITHOUT_SELECTOR] == self._own.atm_address[_WITHOUT_SELECTOR]
        if not is_for_us or not sockets.is_two_way(offer.qos) or len(self._svcs()) >= MAX_ENTRIES:
            self._calls.reject()
            return
        try:
            channel = self._link.open(offer.circuit, offer.qos, IDLE_TIMEOUT_S)
        except OSError as error:
            log.warning("a call is rejected, since circuit %s does not open: %s", offer.circuit, error.strerror)
            self._calls.reject()
            return
        caller = Party(atm_address=offer.caller)
        self.circuits.append(Circuit(offer.circuit, channel, caller, self._calls.accept(), self._clock()))

    def _end_call(self, call: int, cause: str) -> None:
        if circuit := self._circuit_of(call):
            self._remove(circuit, cause)
        elif peer := self._ringing.pop(call, None):
            if call != self._server_call:  # The status tells of that one.
                log.warning("a call to %s has failed: %s", peer.ip, cause)
        else:
            return  # The answer to a release of ours.
        self._calls.release(call)
        if call == self._server_call:
            self._server_call = self._registered_at = None
            self._server_problem = f"is no longer connected: {cause}" if circuit else f"cannot be called: {cause}"

    # ATMARP

    def _register(self) -> None:
        """Keep a circuit to the server, and our entry there fresh."""
        if not self._atm.arp_server or not self._own.atm_address:
            return
        if self._server_call is None:
            self._server_call = self._call(Party(self._atm.arp_server_ip, self._atm.arp_server))
        if self._registered_at is not None and self._clock() - self._registered_at > CLIENT_VALID_S:
            self._registered_at = None
        if self._registered_at is None or self._clock() - self._registered_at > REFRESH_S:
            # A server of RFC 1577 registers us by InATMARP, and one of RFC 2225 by this request. Both answer it.
            self._ask_server(self._own.ip)

    def _resolve(self, ip: str) -> None:
        if self._is_called(ip):
            return
        if ip in self._clients:
            self._call(self._clients[ip][0])
        else:
            self._ask_server(ip)

    def _is_called(self, ip: str) -> bool:
        return any(peer.ip == ip for peer in (*self._ringing.values(), *(one.peer for one in self.circuits)))

    def _ask_server(self, ip: str) -> None:
        if circuit := self._circuit_of(self._server_call):
            _send(circuit, Packet(Operation.REQUEST, self._own, Party(ip)))

    def _ask_who(self, circuit: Circuit) -> None:
        _send(circuit, Packet(Operation.INVERSE_REQUEST, self._own, Party(atm_address=circuit.peer.atm_address)))

    def _on_packet(self, circuit: Circuit, packet: Packet) -> None:
        if packet.operation in (Operation.REPLY, Operation.NAK):
            if circuit is self._circuit_of(self._server_call):
                circuit.confirmed_at = self._clock()
                if packet.operation is Operation.REPLY:
                    self._on_resolved(packet.sender)
            return
        if packet.operation is Operation.INVERSE_REQUEST:
            _send(circuit, Packet(Operation.INVERSE_REPLY, self._own, packet.sender))
        if circuit.call is not None and packet.sender.ip:
            self._learn(circuit, packet.sender)
        if packet.operation is Operation.REQUEST and circuit in self.circuits:
            _send(circuit, self._answer_to(packet))

    def _answer_to(self, request: Packet) -> Packet:
        if request.target.ip == self._own.ip:
            return Packet(Operation.REPLY, self._own, request.sender)
        if request.target.ip in self._clients:
            return Packet(Operation.REPLY, self._clients[request.target.ip][0], request.sender)
        return replace(request, operation=Operation.NAK)

    def _on_resolved(self, found: Party) -> None:
        if found == self._own:
            self._registered_at = self._clock()
        elif found.ip == self._own.ip:
            self._registered_at = None
            self._server_problem = f"has our IP address registered for another host, {found.atm_address}"
        elif found.ip in self._wanted_until and found.atm_address and not self._is_called(found.ip):
            self._call(found)

    def _learn(self, circuit: Circuit, sender: Party) -> None:
        """Note who is at the other end of a switched circuit.

        A host may name an address for each of its networks. One that no longer names the circuit's lets it expire.
        """
        if not circuit.peer.ip and ip_address(sender.ip) in self._network and sender.ip != self._own.ip:
            if self._is_switched_peer(sender.ip):
                try:
                    circuit.channel.carry(sender.ip)
                except OSError as error:
                    self._close(circuit, str(error.strerror))
                    return
            log.info("circuit %s from %s is open", circuit.name, sender.ip)
        elif sender.ip != circuit.peer.ip:
            return
        circuit.peer = Party(sender.ip, circuit.peer.atm_address or sender.atm_address)
        circuit.confirmed_at = self._clock()
        has_room = sender.ip in self._clients or len(self._clients) < MAX_ENTRIES
        if self._atm.is_network_side and circuit.peer.atm_address and has_room:
            self._clients[sender.ip] = circuit.peer, self._clock() + SERVER_VALID_S


def _send(circuit: Circuit, packet: Packet) -> None:
    with suppress(OSError):  # A request is repeated, and a channel that has ended says so when it is read.
        circuit.channel.send(packet.encode())
