"""What a service is given to read one DIMSE request and to send its responses."""

from collections.abc import Callable
from dataclasses import dataclass, field

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import Layout, layout_of
from appliance.scu.priority import Priority
from appliance.services.admission import Caller
from appliance.services.audit_recorder import AuditRecorder
from appliance.services.refusal import RefusedError, offending
from appliance.settings.configuration import Configuration
from appliance.settings.values import Settings
from appliance.wire.association import MAX_MESSAGE_BYTES, Association
from appliance.wire.dimse import Command
from appliance.wire.negotiation import AssociationParameters, Context
from appliance.wire.status import Status

MAX_IDENTIFIER_BYTES = 2 * 1024 * 1024


@dataclass
class RequestRecord:
    """A request's identifier and the status of its last response, kept for the audit trail."""

    identifier: bytes | None = None
    status: int = Status.PENDING


@dataclass(frozen=True)
class Exchange:
    """One DIMSE request and its responses, with the association and the caller that it came from."""

    association: Association
    parameters: AssociationParameters
    caller: Caller
    configuration: Configuration
    command: Command
    report: Callable[[str], None]  # Tells the operator's list of associations what we are doing.
    audit: AuditRecorder
    is_reserved: bool = False  # Its association has a slot that is kept for high-priority moves.
    record: RequestRecord = field(default_factory=RequestRecord)

    @property
    def priority(self) -> Priority:
        return Priority.from_wire(self.command.number("Priority"))

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def context(self) -> Context:
        return self.association.contexts[self.command.context_id]

    @property
    def layout(self) -> Layout:
        return layout_of(self.context.syntax)

    @property
    def charset_override(self) -> str | None:
        return self.caller.station.charset if self.caller.station else None

    def negotiated(self, option: int) -> bool:
        """Whether a byte of this class's extended negotiation was agreed."""
        return self.parameters.extended.get(self.context.sop_class, b"")[option : option + 1] == b"\x01"

    def read_identifier(self) -> tuple[Attributes, CharacterSet]:
        if not self.command.has_data:
            raise RefusedError(Status.CANNOT_PARSE, "the request has no identifier")
        if (data := self.association.read_data(MAX_IDENTIFIER_BYTES)) is None:
            raise RefusedError(Status.CANNOT_PARSE, f"the identifier is longer than {MAX_IDENTIFIER_BYTES} bytes")
        self.record.identifier = data
        return self._decode(data, Status.CANNOT_PARSE)

    def read_message(self) -> tuple[bytes, Attributes]:
        """Read the data set of a normalised operation, and return it both as received and as attributes."""
        if not self.command.has_data:
            raise RefusedError(Status.NO_SUCH_ARGUMENT, "the request has no data set")
        if (data := self.association.read_data()) is None:
            raise RefusedError(Status.RESOURCE_LIMITATION, f"the data set is longer than {MAX_MESSAGE_BYTES} bytes")
        return data, self._decode(data, Status.PROCESSING_FAILURE)[0]

    def respond(
        self, status: int, comment: str = "", *, fields: Attributes | None = None, data: bytes | None = None
    ) -> None:
        self.record.status = status
        self.association.discard_data()  # A peer reads nothing until it has sent its whole request.
        self.association.send(self.command.context_id, self.command.response(status, comment) | (fields or {}), data)

    def answerer(self, pending: int) -> Callable[[bytes], None]:
        """Return a function that sends one match as a pending response. The query's identifier must have been read."""
        return self.association.repeater(self.command.context_id, self.command.response(pending))

    def _decode(self, data: bytes, otherwise: Status) -> tuple[Attributes, CharacterSet]:
        override = charsets.named(self.charset_override) if self.charset_override else None
        try:
            return attributes.decode(data, self.layout, override)
        except MalformedError as error:
            at_fault = offending(attributes.key_of(error.tag)) if error.tag and otherwise is Status.CANNOT_PARSE else {}
            raise RefusedError(otherwise, str(error), at_fault) from None
