"""Encode and decode the A-ASSOCIATE PDUs (PS3.8 section 9.3.2 to 9.3.4, PS3.7 Annex D).

pynetdicom writes them. We read them ourselves, because it refuses what equipment really sends: a blank title, padded
UIDs, sub-items that it does not know.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import Any

from pydicom.uid import UID
from pynetdicom import pdu, pdu_primitives
from pynetdicom.presentation import PresentationContext

from appliance.encoding.dataset.part10 import IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION
from appliance.encoding.dataset.syntaxes import IMPLICIT
from appliance.wire.framing import ProtocolError

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"
VERIFICATION = "1.2.840.10008.1.1"
MAX_CONTEXTS = 128
LONGEST_UID = 64  # PS3.5 section 9.1. Peers send longer ones.
_FIXED_BYTES = 68


class Result(IntEnum):
    """The acceptor's answer to one proposed presentation context."""

    ACCEPTED = 0
    USER_REJECTION = 1
    NO_REASON = 2
    ABSTRACT_SYNTAX_NOT_SUPPORTED = 3
    TRANSFER_SYNTAXES_NOT_SUPPORTED = 4


class Rejection(Enum):
    """Why we reject an association, as the result, source and reason of an A-ASSOCIATE-RJ."""

    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_TITLE = (1, 1, 3)
    CALLED_TITLE = (1, 1, 7)
    PROTOCOL_VERSION = (1, 2, 2)
    BUSY = (2, 3, 2)

    def encode(self) -> bytes:
        rejection = pdu.A_ASSOCIATE_RJ()
        rejection.result, rejection.source, rejection.reason_diagnostic = self.value
        return rejection.encode()


@dataclass(frozen=True)
class Context:
    """A presentation context: as proposed, with any number of syntaxes, or as answered, with a result and just one."""

    id: int
    sop_class: str
    syntaxes: tuple[str, ...]
    result: int = Result.ACCEPTED

    @property
    def syntax(self) -> str:
        return self.syntaxes[0]


@dataclass(frozen=True)
class Roles:
    """The roles of the association's requester."""

    scu: bool
    scp: bool


@dataclass(frozen=True)
class AssociationParameters:
    """The association parameters that an A-ASSOCIATE request and its acceptance both carry."""

    called: str
    calling: str
    contexts: Sequence[Context]
    max_pdu_bytes: int  # 0 is no limit.
    roles: Mapping[str, Roles] = field(default_factory=dict)
    extended: Mapping[str, bytes] = field(default_factory=dict)
    application_context: str = APPLICATION_CONTEXT
    protocol_version: int = 1
    implementation: str = field(default="", compare=False)  # The peer's class UID and version name.


def decode_parameters(body: bytes) -> AssociationParameters:
    """Read the body of an A-ASSOCIATE-RQ or -AC. The contexts of an acceptance name no SOP class."""
    if len(body) < _FIXED_BYTES:
        raise ProtocolError("the A-ASSOCIATE PDU is too short")
    application_context, max_pdu_bytes = "", 0
    contexts: dict[int, Context] = {}
    user_items: list[tuple[int, bytes]] = []
    for kind, item in _items(body[_FIXED_BYTES:]):
        if kind == 0x10:
            application_context = _text(item)
        elif kind in (0x20, 0x21):
            context = _context(item, proposed=kind == 0x20)
            if context.id in contexts:
                raise ProtocolError(f"presentation context {context.id} appears twice")
            if context.id % 2:  # An answer with an even one answers nothing.
                contexts[context.id] = context
        elif kind == 0x50:
            user_items += _items(item)
    roles, extended = {}, {}
    for kind, item in user_items:
        if kind == 0x51 and len(item) == 4:
            max_pdu_bytes = int.from_bytes(item, "big")
        elif kind in (0x54, 0x56):
            end = 2 + int.from_bytes(item[:2], "big")
            if kind == 0x56:
                extended[_text(item[2:end])] = item[end:]
            elif len(item) >= end + 2:
                roles[_text(item[2:end])] = Roles(scu=bool(item[end]), scp=bool(item[end + 1]))
    return AssociationParameters(
        called=_title(body[4:20]),
        calling=_title(body[20:36]),
        contexts=tuple(contexts.values()),
        max_pdu_bytes=max_pdu_bytes,
        roles=roles,
        extended=extended,
        application_context=application_context,
        protocol_version=int.from_bytes(body[:2], "big"),
        implementation=" ".join(_text(item) for kind, item in user_items if kind in (0x52, 0x55)),
    )


def encode_request(parameters: AssociationParameters) -> bytes:
    primitive = _primitive(parameters)
    primitive.calling_ae_title, primitive.called_ae_title = parameters.calling, parameters.called
    primitive.presentation_context_definition_list = [_their_context(one, proposed=True) for one in parameters.contexts]
    return pdu.A_ASSOCIATE_RQ(primitive).encode()


def encode_acceptance(parameters: AssociationParameters) -> bytes:
    primitive = _primitive(parameters)
    primitive.presentation_context_definition_results_list = [
        _their_context(one, proposed=False) for one in parameters.contexts
    ]
    acceptance = pdu.A_ASSOCIATE_AC(primitive)
    acceptance.reserved_aet, acceptance.reserved_aec = parameters.called, parameters.calling
    return acceptance.encode()


def describe_rejection(body: bytes, calling: str, called: str) -> str:
    result, source, reason = body[1:4].ljust(3, b"\0")
    causes = {
        (1, 2): "it does not accept DICOM's application context",
        (1, 3): f"it does not know our AE title {calling}; add that there",
        (1, 7): f"its AE title is not {called}; check the station's title",
        (2, 2): "it does not accept the protocol version",
        (3, 1): "it is congested",
        (3, 2): "it has too many associations",
    }
    return f"it rejected the association{' for now' if result == 2 else ''}: " + causes.get(
        (source, reason), "it gave no reason; see its log"
    )


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    position, end = 0, len(data.rstrip(b"\0"))  # Some pad the PDU with zeros.
    while position < end:
        kind, length = struct.unpack(">BxH", data[position : position + 4].ljust(4, b"\xff"))
        position += 4 + length
        if position > len(data):
            raise ProtocolError(f"item {kind:#04x} is longer than its A-ASSOCIATE PDU")
        yield kind, data[position - length : position]


def _context(item: bytes, *, proposed: bool) -> Context:
    if len(item) < 4 or (proposed and item[0] % 2 == 0):
        raise ProtocolError("a presentation context has no valid identifier")
    result = Result.ACCEPTED if proposed else item[2]
    # What follows in a rejected context "shall not be tested" (PS3.8 table 9-18).
    parts = list(_items(item[4:])) if result == Result.ACCEPTED else []
    sop_class = next((_text(value) for kind, value in parts if kind == 0x30), "")
    return Context(item[0], sop_class, tuple(_text(value) for kind, value in parts if kind == 0x40), result)


def _text(data: bytes) -> str:
    return "".join(c if " " <= c <= "~" and c != "\\" else "?" for c in data.strip(b" \0").decode("latin-1"))


def _title(data: bytes) -> str:
    return _text(data.lstrip(b" \0").partition(b"\0")[0].strip())  # A C string can leave junk after its end.


def _their_context(context: Context, *, proposed: bool) -> PresentationContext:
    theirs = PresentationContext()
    theirs.context_id = context.id
    if proposed:
        theirs.abstract_syntax = UID(context.sop_class)
    else:
        theirs.result = context.result
    theirs.transfer_syntax = [UID(syntax) for syntax in context.syntaxes or (IMPLICIT,)]
    return theirs


def _primitive(parameters: AssociationParameters) -> pdu_primitives.A_ASSOCIATE:
    def item(kind: type, **values: object) -> Any:
        made = kind()
        for name, value in values.items():
            setattr(made, name, value)
        return made

    primitive = pdu_primitives.A_ASSOCIATE()
    primitive.application_context_name = UID(parameters.application_context)
    primitive.user_information = [
        item(pdu_primitives.MaximumLengthNotification, maximum_length_received=parameters.max_pdu_bytes),
        item(pdu_primitives.ImplementationClassUIDNotification, implementation_class_uid=IMPLEMENTATION_CLASS_UID),
        *(
            item(pdu_primitives.SCP_SCU_RoleSelectionNegotiation, sop_class_uid=uid, scu_role=one.scu, scp_role=one.scp)
            for uid, one in parameters.roles.items()
        ),
        item(pdu_primitives.ImplementationVersionNameNotification, implementation_version_name=IMPLEMENTATION_VERSION),
        *(
            item(
                pdu_primitives.SOPClassExtendedNegotiation,
                sop_class_uid=uid,
                service_class_application_information=info,
            )
            for uid, info in parameters.extended.items()
        ),
    ]
    return primitive
