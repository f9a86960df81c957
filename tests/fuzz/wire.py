"""What arrives on a socket or a serial line."""

from dataclasses import replace

from appliance.encoding.dataset import attributes
from appliance.services.admission import decide
from appliance.settings.configuration import Configuration
from appliance.settings.values import Settings
from appliance.system.cfa635 import Decoder, Packet
from appliance.wire import dimse, negotiation
from appliance.wire.framing import Deframer, Pdu, ProtocolError, frame
from appliance.wire.negotiation import AssociationParameters, Context, Rejection, Roles
from tests.fuzz.target import Target, pieces
from tests.support.objects import CT, EXPLICIT, IMPLICIT
from tests.support.peer import ECHO, GET, RELEASE_RQ, pdu
from tests.support.workflow import COMMITMENT

_CONTEXTS = [Context(2 * at + 1, one, (EXPLICIT, IMPLICIT)) for at, one in enumerate((ECHO, CT, GET, COMMITMENT))]
_ROLES = {CT: Roles(scu=True, scp=True), COMMITMENT: Roles(scu=False, scp=True)}
_REQUEST = AssociationParameters("arm", "MODALITY", _CONTEXTS, 16384, _ROLES, {GET: b"\1", CT: bytes(6)})
_PDU_HEADER_BYTES = 6


def _streams(_):
    yield negotiation.encode_request(_REQUEST) + pdu(RELEASE_RQ, bytes(4))
    yield frame(1, b"a command", 16, is_command=True) + frame(3, bytes(range(64)), 32, is_command=False)
    yield Rejection.BUSY.encode()


def _events(reads):
    """With the fragments taken apart into bytes, since their sizes follow the reads."""
    deframer, events = Deframer(), []
    try:
        for piece in reads:
            deframer.feed(memoryview(piece))
            while (event := deframer.next_event()) is not None:
                if isinstance(event, Pdu):
                    events.append(event)
                else:
                    events += [(event.context_id, event.is_command, byte) for byte in event.data]
                    events += ["last"] * event.is_last
    except ProtocolError as error:
        return events, str(error)
    return events, None


def _deframe(data):
    events, fault = _events([data])
    assert (events, fault) == _events(pieces(data)), "the result depends on how the bytes arrive"
    return not fault


def _associations(_):
    yield negotiation.encode_request(_REQUEST)[_PDU_HEADER_BYTES:]
    answered = [replace(one, syntaxes=(EXPLICIT,)) for one in _CONTEXTS]
    yield negotiation.encode_acceptance(replace(_REQUEST, contexts=answered))[_PDU_HEADER_BYTES:]


def _negotiate(data):
    negotiation.describe_rejection(data, "arm", "OTHER")
    try:
        request = negotiation.decode_parameters(data)
    except ProtocolError:
        return False
    configuration = Configuration(Settings(unknown_callers="all"))
    answer = decide(request, "127.0.0.1", configuration, lambda: None, is_secure=False).answer
    if isinstance(answer, AssociationParameters):
        sent = negotiation.decode_parameters(negotiation.encode_acceptance(answer)[_PDU_HEADER_BYTES:])
        assert {one.id: one.result for one in sent.contexts} == {one.id: one.result for one in answer.contexts}
    return True


def _commands(_):
    extras = {"MessageID": "7", "MoveDestination": "DEST", "ActionTypeID": "1", "Status": "0"}
    for operation in dimse.Operation:
        yield dimse.encode_command(dimse.request(operation, CT, "1.2.3") | extras, has_data=True)


def _answer(data):
    try:
        command = dimse.Command.decode(1, data)
    except ProtocolError:
        return False
    comment = " ".join(attributes.texts(command.values))
    sent = dimse.encode_command(command.response(command.status & 0xFFFF, comment), has_data=command.has_data)
    response = dimse.Command.decode(1, sent)
    assert response.is_response and response.operation == command.operation
    return True


def _packets(_):
    yield Packet(0x80, b"\5").encode() + Packet(0x40, b"appliance").encode()
    yield b"\xff\x10" + Packet(0x5F).encode()


def _listen(data):
    """A checksum is beyond the fuzzer, so a sound packet is made of the input too."""
    stream, decoder = data + (sound := Packet(0x80, data[:22]).encode()), Decoder()
    packets = [packet for piece in pieces(stream) for packet in decoder.feed(piece)]
    packets += decoder.feed(b"", line_is_quiet=True)
    assert not decoder.is_waiting
    assert packets == Decoder().feed(stream, line_is_quiet=True), "the result depends on how the bytes arrive"
    assert all(packet.encode() in stream for packet in packets)
    assert [packet.encode() for packet in Decoder().feed(sound)] == [sound]
    return len(packets) > 1


TARGETS = {
    "framing": Target(_streams, lambda _: _deframe),
    "association": Target(_associations, lambda _: _negotiate),
    "command": Target(_commands, lambda _: _answer),
    "panel": Target(_packets, lambda _: _listen),
}
