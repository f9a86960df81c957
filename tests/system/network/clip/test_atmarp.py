import pytest

from appliance.system.network.clip.atmarp import Operation, Packet, Party

NSAP = "47000580ffe1000000f21a26d80020ea000ee100"
# Laid out by RFC 1577 section 6.6: 10.9.0.1 asks for 10.9.0.2.
REQUEST = bytes.fromhex(f"0013 0800 14 00 0001 04 00 00 04 {NSAP} 0a090001 0a090002")


def test_a_request_has_the_layout_of_the_rfc():
    packet = Packet(Operation.REQUEST, Party("10.9.0.1", NSAP), Party("10.9.0.2"))
    assert packet.encode() == REQUEST
    assert Packet.decode(REQUEST) == Packet.decode(REQUEST + bytes(9)) == packet


def test_zeros_and_e164_numbers_are_no_address():
    data = bytes.fromhex(f"0013 0800 43 14 0008 04 14 00 04 313233 {NSAP} 0a090001 {'00' * 24}")
    assert Packet.decode(data) == Packet(Operation.INVERSE_REQUEST, Party("10.9.0.1"), Party())


@pytest.mark.parametrize("length", range(len(REQUEST)))
def test_a_packet_that_is_cut_short_is_refused(length):
    with pytest.raises(ValueError, match="cut short"):
        Packet.decode(REQUEST[:length])


@pytest.mark.parametrize(("at", "value", "cause"), [(1, 1, "not about"), (7, 3, "Operation"), (11, 3, "!= 4")])
def test_another_kind_of_packet_is_refused(at, value, cause):
    with pytest.raises(ValueError, match=cause):
        Packet.decode(REQUEST[:at] + bytes([value]) + REQUEST[at + 1 :])
