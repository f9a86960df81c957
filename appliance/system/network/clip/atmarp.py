"""Encode and decode ATMARP and InATMARP packets (RFC 1577 section 6.6), without their LLC/SNAP header."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

# Hardware and protocol type, the lengths of the sender's ATM number and subaddress, the operation, and the lengths of
# the sender's IP address and of the target's three.
_HEADER = struct.Struct(">HHBBHBBBB")
_ATM_FORUM, _IPV4 = 19, 0x0800
_LENGTH_BITS = 0x3F  # The next bit marks an E.164 number.
_NSAP_BYTES = 20


class Operation(IntEnum):
    REQUEST = 1
    REPLY = 2
    INVERSE_REQUEST = 8
    INVERSE_REPLY = 9
    NAK = 10


@dataclass(frozen=True)
class Party:
    """The sender or the target of a packet. An address that is unknown, or is not an NSAP address, is empty."""

    ip: str = ""
    atm_address: str = ""


@dataclass(frozen=True)
class Packet:
    operation: Operation
    sender: Party
    target: Party = Party()

    def encode(self) -> bytes:
        sender_atm, sender_ip, target_atm, target_ip = addresses = (*_encode(self.sender), *_encode(self.target))
        lengths = (len(sender_ip), len(target_atm), 0, len(target_ip))
        return _HEADER.pack(_ATM_FORUM, _IPV4, len(sender_atm), 0, self.operation, *lengths) + b"".join(addresses)

    @classmethod
    def decode(cls, data: bytes) -> "Packet":
        """Raise ValueError unless this is a whole ATMARP packet about IPv4."""
        if len(data) < _HEADER.size:
            raise ValueError("its header is cut short")
        hardware, protocol, number, subaddress, operation, *others = _HEADER.unpack_from(data)
        if (hardware, protocol) != (_ATM_FORUM, _IPV4):
            raise ValueError("it is not about IPv4 on ATM")
        sender, rest = _decode(data[_HEADER.size :], number, subaddress, others[0])
        target, _ = _decode(rest, *others[1:])
        return cls(Operation(operation), sender, target)


def _encode(party: Party) -> tuple[bytes, bytes]:
    return bytes.fromhex(party.atm_address), IPv4Address(party.ip).packed if party.ip else b""


def _decode(data: bytes, number: int, subaddress: int, ip_length: int) -> tuple[Party, bytes]:
    """Return the party at the start of the data, and the rest."""
    ip_start = (number & _LENGTH_BITS) + (subaddress & _LENGTH_BITS)
    if len(data) < (end := ip_start + ip_length):
        raise ValueError("its addresses are cut short")
    # Some senders leave an unknown address out, and others fill it with zeros.
    nsap, ip = data[:_NSAP_BYTES] if number == _NSAP_BYTES else b"", data[ip_start:end]
    return Party(str(IPv4Address(ip)) if any(ip) else "", nsap.hex() if any(nsap) else ""), data[end:]
