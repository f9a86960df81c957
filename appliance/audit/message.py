"""Encode a DICOM audit message (PS3.15 A.5.1) as one line of syslog (PS3.15 A.6, RFC 5424)."""

import base64
import ipaddress
import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum
from itertools import islice
from xml.etree.ElementTree import Element, SubElement, tostring

from appliance.errors import printable

END = b"</AuditMessage>"
# These keep a message within the 32768 bytes that every collector has to take.
_MAX_TEXT_CHARACTERS = 256
_MAX_UID_CHARACTERS = 64
_MAX_CLASSES = 32
_MAX_QUERY_BYTES = 16_384
_NOTICE, _WARNING = 85, 84  # Of facility 10, security.


class Code(Enum):
    """The coded terms that audit messages use, each as its value and its meaning (PS3.16 annex D)."""

    APPLICATION_ACTIVITY = 110100, "Application Activity"
    ACCESSED = 110103, "DICOM Instances Accessed"
    TRANSFERRED = 110104, "DICOM Instances Transferred"
    STUDY_DELETED = 110105, "DICOM Study Deleted"
    EXPORT = 110106, "Export"
    IMPORT = 110107, "Import"
    QUERY = 110112, "Query"
    SECURITY_ALERT = 110113, "Security Alert"
    USER_AUTHENTICATION = 110114, "User Authentication"
    START = 110120, "Application Start"
    STOP = 110121, "Application Stop"
    LOGIN = 110122, "Login"
    LOGOUT = 110123, "Logout"
    NODE_AUTHENTICATION = 110126, "Node Authentication"
    RESTRICTED_FUNCTION = 110132, "Use of Restricted Function"
    APPLICATION = 110150, "Application"
    DESTINATION = 110152, "Destination Role ID"
    SOURCE = 110153, "Source Role ID"
    DESTINATION_MEDIA = 110154, "Destination Media"
    SOURCE_MEDIA = 110155, "Source Media"
    STUDY_UID = 110180, "Study Instance UID"
    SOP_CLASS_UID = 110181, "SOP Class UID"
    URI = 110037, "URI"
    PATIENT_NUMBER = 2, "Patient Number"


@dataclass(frozen=True)
class Party:
    """An ActiveParticipant of an audit message: a user, a DICOM node or a medium."""

    name: str
    host: str = ""
    role: Code | None = None
    is_requestor: bool = False
    other_name: str = ""


@dataclass(frozen=True)
class Study:
    uid: str
    patient_id: str
    patient_name: str
    classes: Mapping[str, int] = field(default_factory=dict)  # How many instances of each SOP class are concerned.

    @classmethod
    def of(cls, attributes: Mapping[str, object], classes: Mapping[str, int] | None = None) -> "Study":
        uid, *patient = (str(attributes.get(key, "")) for key in ("StudyInstanceUID", "PatientID", "PatientName"))
        return cls(uid, patient[0], patient[1], classes or {})


@dataclass(frozen=True)
class Query:
    sop_class: str
    identifier: bytes
    syntax: str


@dataclass(frozen=True)
class Message:
    event: Code
    action: str  # Create, Read, Update, Delete or Execute, by its first letter.
    parties: Sequence[Party]
    subject: Study | Query | None = None
    kind: Code | None = None
    failure: str = ""

    def encode(self) -> bytes:
        now, host = datetime.now(UTC).isoformat(timespec="milliseconds"), socket.gethostname()
        root = Element("AuditMessage")
        outcome = "4" if self.failure else "0"
        event = _add(
            root, "EventIdentification", EventActionCode=self.action, EventDateTime=now, EventOutcomeIndicator=outcome
        )
        _add_code(event, "EventID", self.event)
        if self.kind:
            _add_code(event, "EventTypeCode", self.kind)
        if self.failure:
            _add(event, "EventOutcomeDescription").text = _text(self.failure)
        for party in self.parties:
            _add_party(root, party)
        _add(_add(root, "AuditSourceIdentification", AuditSourceID=host), "AuditSourceTypeCode", **{"csd-code": "4"})
        if isinstance(self.subject, Study):
            _add_study(root, self.subject)
        elif self.subject:
            _add_query(root, self.subject)
        head = f"<{_WARNING if self.failure else _NOTICE}>1 {now} {host} appliance {os.getpid()} DICOM+RFC3881 -"
        return f'{head} \ufeff<?xml version="1.0" encoding="UTF-8"?>{tostring(root, "unicode")}'.encode()


def time_of(line: bytes) -> datetime:
    return datetime.fromisoformat(line.split(b" ", 2)[1].decode())


def is_address(text: str) -> bool:
    try:
        return bool(ipaddress.ip_address(text))
    except ValueError:
        return False


def _add_party(root: Element, party: Party) -> None:
    element = _add(root, "ActiveParticipant", UserID=party.name, UserIsRequestor=str(party.is_requestor).lower())
    if party.other_name:
        element.set("AlternativeUserID", _text(party.other_name))
    if party.host:
        element.set("NetworkAccessPointID", _text(party.host))
        element.set("NetworkAccessPointTypeCode", "2" if is_address(party.host) else "1")
    if party.role:
        _add_code(element, "RoleIDCode", party.role)
    if party.role in (Code.SOURCE_MEDIA, Code.DESTINATION_MEDIA):
        _add_code(_add(element, "MediaIdentifier"), "MediaType", Code.URI)


def _add_study(root: Element, study: Study) -> None:
    element = _add_object(root, study.uid, Code.STUDY_UID)
    _add(element, "ParticipantObjectName").text = _text(study.uid)
    if study.classes:
        description = _add(element, "ParticipantObjectDescription")
        for uid, count in islice(study.classes.items(), _MAX_CLASSES):
            _add(description, "SOPClass", UID=printable(uid)[:_MAX_UID_CHARACTERS], NumberOfInstances=str(count))
    patient = _add_object(root, study.patient_id, Code.PATIENT_NUMBER)
    _add(patient, "ParticipantObjectName").text = _text(study.patient_name)


def _add_query(root: Element, query: Query) -> None:
    element = _add_object(root, query.sop_class, Code.SOP_CLASS_UID)
    _add(element, "ParticipantObjectQuery").text = base64.b64encode(query.identifier[:_MAX_QUERY_BYTES]).decode()
    syntax = base64.b64encode(query.syntax.encode()).decode()
    _add(element, "ParticipantObjectDetail", type="TransferSyntax", value=syntax)


def _add_object(root: Element, name: str, kind: Code) -> Element:
    """Add a participant object: a person in the role of patient, or else a system object in the role of report."""
    code, role = ("1", "1") if kind is Code.PATIENT_NUMBER else ("2", "3")
    element = _add(
        root,
        "ParticipantObjectIdentification",
        ParticipantObjectID=name,
        ParticipantObjectTypeCode=code,
        ParticipantObjectTypeCodeRole=role,
    )
    _add_code(element, "ParticipantObjectIDTypeCode", kind)
    return element


def _add_code(parent: Element, tag: str, code: Code) -> None:
    number, meaning = code.value
    system = "RFC-3881" if code is Code.PATIENT_NUMBER else "DCM"
    _add(parent, tag, **{"csd-code": str(number)}, codeSystemName=system, originalText=meaning)


def _add(parent: Element, tag: str, /, **attributes: str) -> Element:
    return SubElement(parent, tag, {name: _text(value) for name, value in attributes.items()})


def _text(value: str) -> str:
    """Make a value printable, and cut it to the length limit.

    XML has no way to write most control characters, and a message has to stay one line.
    """
    return printable(value)[:_MAX_TEXT_CHARACTERS]
