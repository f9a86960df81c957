"""DIMSE command sets (PS3.7 section 9.3 and Annex E)."""

from dataclasses import dataclass
from enum import IntEnum

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import IMPLICIT_LAYOUT
from appliance.wire.framing import ProtocolError

MAX_COMMAND_BYTES = 64 * 1024
MAX_COMMENT_CHARACTERS = 64
_RESPONSE_BIT = 0x8000
_NO_DATA_SET = 0x0101
_UNABLE_TO_PROCESS = 0xC000


class Operation(IntEnum):
    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_GET = 0x0110
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    C_CANCEL = 0x0FFF


@dataclass(frozen=True)
class Command:
    """A command set that arrived."""

    context_id: int
    values: Attributes

    @classmethod
    def decode(cls, context_id: int, data: bytes) -> "Command":
        try:
            command = cls(context_id, attributes.decode(data, IMPLICIT_LAYOUT)[0])
        except MalformedError as error:
            raise ProtocolError(f"a command cannot be read: {error}") from None
        if command.number("CommandField") is None or command.number("CommandDataSetType") is None:
            raise ProtocolError("a command lacks its Command Field or Data Set Type")
        return command

    def text(self, keyword: str) -> str:
        return attributes.text_of(self.values, keyword)

    def number(self, keyword: str) -> int | None:
        return attributes.integer_of(self.values, keyword)

    @property
    def operation(self) -> int:
        return (self.number("CommandField") or 0) & ~_RESPONSE_BIT

    @property
    def is_response(self) -> bool:
        return bool((self.number("CommandField") or 0) & _RESPONSE_BIT)

    @property
    def has_data(self) -> bool:
        return self.number("CommandDataSetType") != _NO_DATA_SET

    @property
    def message_id(self) -> int:
        return self.number("MessageID") or 0

    @property
    def sop_class(self) -> str:
        return self.text("AffectedSOPClassUID") or self.text("RequestedSOPClassUID")

    @property
    def sop_instance(self) -> str:
        return self.text("AffectedSOPInstanceUID") or self.text("RequestedSOPInstanceUID")

    @property
    def status(self) -> int:
        """The response's status. A response without one counts as a failure."""
        return _UNABLE_TO_PROCESS if (status := self.number("Status")) is None else status

    def response(self, status: int, comment: str = "") -> Attributes:
        values: Attributes = {
            "CommandField": str(self.operation | _RESPONSE_BIT),
            "MessageIDBeingRespondedTo": str(self.message_id),
            "Status": str(int(status)),
        }
        optional = {
            "AffectedSOPClassUID": self.sop_class,
            "AffectedSOPInstanceUID": self.sop_instance,
            "ActionTypeID": self.text("ActionTypeID"),
            "EventTypeID": self.text("EventTypeID"),
            "ErrorComment": "".join(
                c if " " <= c <= "~" and c != "\\" else "?" for c in comment[:MAX_COMMENT_CHARACTERS]
            ),
        }
        return values | {keyword: value for keyword, value in optional.items() if value}


def is_warning(status: int) -> bool:
    """Whether the status is of the Warning class (PS3.7 Annex C)."""
    return status >> 12 == 0xB or status in (0x0001, 0x0107, 0x0116)


def is_pending(status: int) -> bool:
    return status in (0xFF00, 0xFF01)


def is_out_of_resources(status: int) -> bool:
    return status >> 8 == 0xA7 or status == 0x0213


def request(operation: Operation, sop_class_uid: str, sop_instance_uid: str = "") -> Attributes:
    role = "Requested" if operation in (Operation.N_GET, Operation.N_SET, Operation.N_ACTION) else "Affected"
    command: Attributes = {"CommandField": str(operation), f"{role}SOPClassUID": sop_class_uid}
    if sop_instance_uid:
        command[f"{role}SOPInstanceUID"] = sop_instance_uid
    if operation in (Operation.C_STORE, Operation.C_FIND, Operation.C_MOVE):
        command["Priority"] = "0"
    return command


def store_request(sop_class_uid: str, sop_instance_uid: str) -> Attributes:
    return request(Operation.C_STORE, sop_class_uid, sop_instance_uid)


def encode_command(values: Attributes, *, has_data: bool) -> bytes:
    data_set_type = str(1 if has_data else _NO_DATA_SET)
    body = attributes.encode(
        {**values, "CommandDataSetType": data_set_type}, IMPLICIT_LAYOUT, charsets.named("ISO_IR 192")
    )
    return attributes.encode({"CommandGroupLength": str(len(body))}, IMPLICIT_LAYOUT) + body
