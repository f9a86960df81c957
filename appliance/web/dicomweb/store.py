"""STOW-RS (PS3.18 10.5): store uploaded instances. Each is streamed through the same ingest as for C-STORE."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

from flask import Response, abort, request
from werkzeug.exceptions import RequestEntityTooLarge

from appliance.archive.attributes.keys import Level
from appliance.archive.intake.ingest import Announcement, Failure, NotStoredError, ingest
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.encoding import json_model
from appliance.encoding.dataset import classes, syntaxes
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.dataset.source import CHUNK_BYTES, MalformedError
from appliance.encoding.recognition import Content, recognise
from appliance.scu.delivery import usable_syntaxes
from appliance.services.admission import is_disabled
from appliance.services.audit_recorder import AuditRecorder
from appliance.services.refusal import RefusedError
from appliance.services.store import note_outcome
from appliance.settings.file import SettingsFile
from appliance.settings.stations import charset_for_title
from appliance.settings.values import Settings
from appliance.web import context
from appliance.web.dicomweb import negotiation, replies, resources, uploads
from appliance.web.dicomweb.instances import DICOM
from appliance.web.dicomweb.reading import Client
from appliance.web.dicomweb.uploads import BadBodyError, BadPartError, Upload

log = logging.getLogger(__name__)

SOURCE_AE_TITLE = "DICOMWEB"
MAX_REQUEST_BYTES = 256 * 1024**3

_CLASS_NOT_SUPPORTED, _SYNTAX_NOT_SUPPORTED = 0x0122, 0xC122  # PS3.18 table I.2-2.
_HEAD_BYTES = 64 * 1024  # Enough for a file's header and its SOP UIDs.
_SHOWN_UID_CHARACTERS = 128


@dataclass
class _Receipt:
    """The Store Instances Response Module (PS3.18 annex I)."""

    caller: str
    service: str
    stored: list[Attributes] = field(default_factory=list)
    failed: list[Attributes] = field(default_factory=list)
    unnamed: list[Attributes] = field(default_factory=list)
    study_urls: set[str] = field(default_factory=set)
    is_malformed: bool = False

    def add(self, reference: Attributes, attributes: Attributes) -> None:
        self.stored.append(reference | {"RetrieveURL": resources.url_of(self.service, attributes)})
        self.study_urls.add(resources.url_of(self.service, attributes, Level.STUDY))

    def refuse(self, reference: Attributes, status: int, reason: str) -> None:
        uid = text_of(reference, "ReferencedSOPInstanceUID")
        log.warning("%s: STOW-RS%s refused with %04X: %s", self.caller, f" of {uid}" if uid else "", status, reason)
        item = reference | {"FailureReason": str(int(status)), "ErrorComment": reason[:64]}
        (self.failed if uid else self.unnamed).append(item)

    @property
    def status(self) -> int:
        if self.stored:
            return 202 if self.failed or self.unnamed else 200
        return 400 if self.is_malformed else 409

    def response(self, media: str) -> Response:
        lists = {
            "ReferencedSOPSequence": self.stored,
            "FailedSOPSequence": self.failed,
            "OtherFailuresSequence": self.unnamed,
        }
        module: Attributes = {"RetrieveURL": min(self.study_urls) if len(self.study_urls) == 1 else ""}
        module |= {key: items for key, items in lists.items() if items}
        return Response(replies.encode_model(json_model.of_attributes(module), media), self.status, content_type=media)


def store(**uids: str) -> Response:
    client, media, study_uid = Client(), replies.model_media(), text_of(resources.path_keys(uids), "StudyInstanceUID")
    parts, receipt = _parts(), _Receipt(str(client), resources.service_url())
    if reason := client.storage.online.gate():
        raise UnavailableError(f"storage is refused: {reason}")
    with closing(AuditRecorder(client.storage.online, client.party, context.host().alerts)) as recorder:
        try:
            for part in parts:
                _take(client.storage, part, study_uid, recorder, receipt)
            if not (receipt.stored or receipt.failed or receipt.unnamed):
                raise BadBodyError("the request has no part")
        except BadBodyError as error:
            receipt.is_malformed = True
            receipt.refuse({}, Failure.CANNOT_PARSE, str(error))
    log.info("%s: STOW-RS, %d stored, %d refused", client, len(receipt.stored), len(receipt.failed + receipt.unnamed))
    return receipt.response(media)


def _parts() -> Iterable[Upload]:
    media, parameters = negotiation.parse_media_type(request.content_type or "")
    inner = parameters.get("type", DICOM).lower() if media == negotiation.MULTIPART else media
    if inner != DICOM or request.headers.get("Content-Encoding", "identity").lower() != "identity":
        abort(415, f"send Part 10 files as {negotiation.multipart_of(DICOM)}, with no Content-Encoding")
    request.max_content_length = MAX_REQUEST_BYTES
    if (request.content_length or 0) > MAX_REQUEST_BYTES:
        raise RequestEntityTooLarge(f"a request may have {MAX_REQUEST_BYTES >> 30} GiB")
    body = iter(partial(request.stream.read, CHUNK_BYTES), b"")
    if media == DICOM:
        return [Upload(DICOM, body)]
    if not (boundary := parameters.get("boundary")):
        abort(400, "the Content-Type has no boundary")
    return uploads.split(body, boundary)


def _take(storage: TieredStorage, part: Upload, study_uid: str, recorder: AuditRecorder, receipt: _Receipt) -> None:
    reference: Attributes = {}
    try:
        head = _head(part.chunks)
        content = _recognised(part, head)
        announced = _announcement(storage.settings_file, content, study_uid)
        reference["ReferencedSOPClassUID"] = announced.sop_class_uid[:_SHOWN_UID_CHARACTERS]
        reference["ReferencedSOPInstanceUID"] = announced.sop_instance_uid[:_SHOWN_UID_CHARACTERS]
        _require_support(storage.settings, announced)
        stored = ingest(storage, announced, chain([head[content.offset :]], part.chunks))
    except NotStoredError as error:
        receipt.refuse(reference, error.failure, str(error))
    except RefusedError as error:
        receipt.refuse(reference, error.status, str(error))
    except (BadPartError, MalformedError) as error:
        receipt.refuse(reference, Failure.CANNOT_PARSE, str(error))
    except BadBodyError as error:
        if reference:
            receipt.refuse(reference, Failure.CANNOT_PARSE, str(error))
        raise
    else:
        recorder.stored(announced.sop_class_uid, stored)
        note_outcome(receipt.caller, announced.sop_instance_uid, stored.outcome)
        receipt.add(reference, stored.attributes)


def _head(chunks: Iterator[bytes]) -> bytes:
    head = bytearray()
    while len(head) < _HEAD_BYTES and (chunk := next(chunks, None)) is not None:
        head += chunk
    return bytes(head)


def _recognised(part: Upload, head: bytes) -> Content:
    if negotiation.parse_media_type(part.media)[0] not in (DICOM, "application/octet-stream", ""):
        raise BadPartError(f"the part is not {DICOM}")
    with os.fdopen(os.memfd_create("head"), "wb", buffering=0) as file:
        file.write(head)
        content = recognise(file.fileno())
    if not content or not text_of(content.meta, "TransferSyntaxUID"):
        raise BadPartError("the part is not a DICOM file that names its transfer syntax")
    return content


def _announcement(settings_file: SettingsFile, content: Content, study_uid: str) -> Announcement:
    """Describe an upload for ingest: its SOP class, instance UID and transfer syntax.

    Tools that change a data set often leave a stale header, so the data set counts for more.
    """
    sop_class, uid = (
        text_of(content.attributes, key) or text_of(content.meta, f"MediaStorage{key}")
        for key in ("SOPClassUID", "SOPInstanceUID")
    )
    declared = text_of(content.meta, "TransferSyntaxUID")
    syntax = content.syntax if declared in syntaxes.UNCOMPRESSED else declared
    charset = charset_for_title(settings_file.current().stations, SOURCE_AE_TITLE)
    return Announcement(sop_class, uid, syntax, SOURCE_AE_TITLE, charset, study_uid=study_uid)


def _require_support(settings: Settings, announced: Announcement) -> None:
    """Refuse a transfer syntax or SOP class that we do not accept, as association negotiation does for C-STORE."""
    if announced.syntax not in usable_syntaxes(settings, None):
        raise RefusedError(_SYNTAX_NOT_SUPPORTED, f"we do not take {syntaxes.name_of(announced.syntax[:64])}")
    if announced.sop_class_uid and not classes.is_storage(announced.sop_class_uid):
        raise RefusedError(_CLASS_NOT_SUPPORTED, "its SOP class is not one for storage")
    if announced.sop_class_uid and is_disabled(announced.sop_class_uid, settings):
        raise RefusedError(_CLASS_NOT_SUPPORTED, "its SOP class is in disabled_storage_classes")
