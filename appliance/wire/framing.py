"""PDU framing (PS3.8 section 9.3): bytes in, events out, with no socket. Data is passed on as it comes, uncopied."""

import struct
from dataclasses import dataclass
from enum import IntEnum

MAX_DATA_PDU_BYTES = 16 * 1024 * 1024
MAX_ASSOCIATE_PDU_BYTES = 1024 * 1024
_MAX_SMALL_PDU_BYTES = 256  # Rejection, release and abort have four.

_PDU_HEADER = struct.Struct(">BxL")
_PDV_HEADER = struct.Struct(">LBB")
_HEADER_BYTES = 6  # Of either kind.
_DATA_HEADERS = struct.Struct(">BxLLBB")


class PduType(IntEnum):
    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    DATA = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


class AbortReason(IntEnum):
    """The reason given in an A-ABORT (PS3.8 table 9-26)."""

    NOT_SPECIFIED = 0
    UNRECOGNIZED_PDU = 1
    UNEXPECTED_PDU = 2
    INVALID_PARAMETER = 6


class EndedError(Exception):
    """The association cannot go on. The message completes the sentence "It ended because ..."."""


class PeerLeftError(EndedError):
    """The peer aborted or closed, so there is nobody to send an A-ABORT to."""


class ProtocolError(EndedError):
    def __init__(self, message: str, reason: AbortReason = AbortReason.INVALID_PARAMETER) -> None:
        super().__init__(message)
        self.reason = reason


class UnexpectedTlsError(ProtocolError):
    pass


@dataclass(frozen=True, slots=True)
class Pdu:
    type: PduType
    body: bytes


@dataclass(slots=True)
class Fragment:
    """Part of a command or data set. `data` is a view of the fed buffer, valid until the next feed."""

    context_id: int
    is_command: bool
    is_last: bool
    data: memoryview


_LIMITS = {
    PduType.ASSOCIATE_RQ: MAX_ASSOCIATE_PDU_BYTES,
    PduType.ASSOCIATE_AC: MAX_ASSOCIATE_PDU_BYTES,
    PduType.DATA: MAX_DATA_PDU_BYTES,
}


class Deframer:
    """Parses received bytes into whole control PDUs and fragments of P-DATA."""

    def __init__(self) -> None:
        self._input = memoryview(b"")
        self._partial = bytearray()
        self._type: PduType | None = None  # Of the PDU that we are inside.
        self._pdu_left = 0
        self._pdv: tuple[int, int] | None = None  # Context and control byte of the PDV that we are inside.
        self._pdv_left = 0

    @property
    def between_pdus(self) -> bool:
        return self._type is None and not self._partial

    def feed(self, data: memoryview) -> None:
        """Supply the next received bytes. Call only after `next_event` returned None."""
        self._input = data

    def next_event(self) -> Pdu | Fragment | None:
        while True:
            if self._type is None:
                if (header := self._gather(_HEADER_BYTES)) is None:
                    return None
                self._begin_pdu(*_PDU_HEADER.unpack(header))
            elif self._type is not PduType.DATA:
                if (body := self._gather(self._pdu_left)) is None:
                    return None
                pdu, self._type = Pdu(self._type, body), None
                return pdu
            elif self._pdv is not None:
                return self._fragment(*self._pdv)
            elif self._pdu_left == 0:
                self._type = None
            elif self._pdu_left < _HEADER_BYTES:
                raise ProtocolError("a P-DATA PDU ends in the middle of a PDV header")
            elif (header := self._gather(_HEADER_BYTES)) is None:
                return None
            else:
                self._begin_pdv(*_PDV_HEADER.unpack(header))

    def _begin_pdu(self, code: int, length: int) -> None:
        if not PduType.ASSOCIATE_RQ <= code <= PduType.ABORT:
            kind, hint = (UnexpectedTlsError, "TLS") if code in (0x15, 0x16) else (ProtocolError, "another protocol")
            raise kind(f"byte {code:#04x} starts no DICOM PDU; is this {hint}?", AbortReason.UNRECOGNIZED_PDU)
        self._type, self._pdu_left = PduType(code), length
        if length > (limit := _LIMITS.get(self._type, _MAX_SMALL_PDU_BYTES)):
            raise ProtocolError(f"a PDU of type {self._type.name} has {length} bytes; the limit is {limit}")

    def _begin_pdv(self, length: int, context_id: int, control: int) -> None:
        if not 2 <= length <= self._pdu_left - 4:
            raise ProtocolError(f"a PDV of {length} bytes does not fit its PDU")
        self._pdu_left -= 4 + length
        self._pdv, self._pdv_left = (context_id, control), length - 2

    def _fragment(self, context_id: int, control: int) -> Fragment | None:
        if self._pdv_left and not self._input:
            return None
        data, self._input = self._input[: self._pdv_left], self._input[self._pdv_left :]
        self._pdv_left -= len(data)
        if not self._pdv_left:
            self._pdv = None
        return Fragment(context_id, bool(control & 1), bool(control & 2) and not self._pdv_left, data)

    def _gather(self, count: int) -> bytes | None:
        needed = count - len(self._partial)
        self._partial += self._input[:needed]
        self._input = self._input[needed:]
        if len(self._partial) < count:
            return None
        whole = bytes(self._partial)
        self._partial.clear()
        return whole


def fragment_bytes(max_pdu_bytes: int) -> int:
    """Return how many bytes of data to put in one PDU, given the peer's maximum.

    Some peers count the PDU's own header against their maximum, and many abort on a fragment of odd length.
    """
    return max((max_pdu_bytes - _DATA_HEADERS.size) & ~1, 2)


def frame(context_id: int, data: bytes, max_pdu_bytes: int, *, is_command: bool, is_last: bool = True) -> bytes:
    """P-DATA PDUs that carry `data`, one PDV each."""
    view, step = memoryview(data), fragment_bytes(max_pdu_bytes)
    parts: list[bytes | memoryview] = []
    for start in range(0, max(len(data), 1), step):
        piece = view[start : start + step]
        control = is_command | (is_last and start + step >= len(data)) << 1
        parts += (_DATA_HEADERS.pack(PduType.DATA, len(piece) + 6, len(piece) + 2, context_id, control), piece)
    return b"".join(parts)


def blank_frames(context_id: int, size: int, max_pdu_bytes: int, is_last: bool) -> tuple[bytearray, list[memoryview]]:
    """Build PDUs with room for `size` bytes of a data set. Returns them with views of the gaps to read those into."""
    # Only a deflated stream gets here with odd length, and it is padded with a zero (PS3.5 A.5).
    pdus = bytearray(frame(context_id, bytes(size + size % 2), max_pdu_bytes, is_command=False, is_last=is_last))
    view, step = memoryview(pdus), fragment_bytes(max_pdu_bytes)
    starts = range(_DATA_HEADERS.size, len(pdus), _DATA_HEADERS.size + step)
    return pdus, [view[start : start + min(step, size - at * step)] for at, start in enumerate(starts)]
