"""Store an image through the running `serve`, find it, retrieve it and compare it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pynetdicom.sop_class import (  # type: ignore[attr-defined]
    StudyRootQueryRetrieveInformationModelFind,
    StudyRootQueryRetrieveInformationModelGet,
)

from appliance.daemon import control
from appliance.daemon.trial_archive import TITLE
from appliance.encoding import samples
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT, IMPLICIT, IMPLICIT_LAYOUT, layout_of
from appliance.encoding.samples import Sample
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation, dimse, outbound
from appliance.wire.dimse import Command, Operation
from appliance.wire.framing import EndedError
from appliance.wire.negotiation import Context, Roles

_FIND, _GET = str(StudyRootQueryRetrieveInformationModelFind), str(StudyRootQueryRetrieveInformationModelGet)
_CALLER = Settings(ae_title=TITLE, response_timeout_s=120)


def store_and_retrieve(directory: DataDirectory) -> None:
    """Store, find and retrieve a sample image in the trial archive.

    Raises ApplianceError or CallError unless the image comes back as it was sent.
    """
    image = next(samples.instances())
    with _trial_archive(directory) as archive:
        _store(archive, image)
        _find(archive, image)
        if _retrieve(archive, image, samples.SYNTAX) != [image.data]:
            raise ApplianceError("the image does not come back as it was stored")
        converted = [_decoded(data, EXPLICIT).get("PixelData") for data in _retrieve(archive, image, EXPLICIT)]
        if converted != [_decoded(image.data, samples.SYNTAX)["PixelData"]]:
            raise ApplianceError("the image does not come back with its pixels in another transfer syntax")


@contextmanager
def _trial_archive(directory: DataDirectory) -> Iterator[Station]:
    try:
        yield Station(TITLE, "127.0.0.1", control.ask(directory.serve_socket, "open_trial_archive"))
    finally:
        with suppress(ApplianceError):
            control.ask(directory.serve_socket, "close_trial_archive")


def _store(archive: Station, image: Sample) -> None:
    with conversation.call(archive, _CALLER, image.sop_class_uid, lambda: None, [(samples.SYNTAX,)]) as peer:
        _require_success("C-STORE", peer.ask(dimse.store_request(image.sop_class_uid, image.uid), image.data))


def _find(archive: Station, image: Sample) -> None:
    keys: Attributes = {"QueryRetrieveLevel": "STUDY", "PatientID": image.patient_id, "StudyInstanceUID": ""}
    with conversation.call(archive, _CALLER, _FIND, lambda: None) as peer:
        *answers, (final, _) = peer.stream(dimse.request(Operation.C_FIND, _FIND), keys)
    _require_success("C-FIND", final)
    if [attributes.text_of(answer, "StudyInstanceUID") for _, answer in answers] != [image.study_uid]:
        raise ApplianceError("C-FIND does not find the stored study")


def _retrieve(archive: Station, image: Sample, syntax: str) -> list[bytes]:
    """The data sets that a C-GET of the image's study brings."""
    contexts = [Context(1, _GET, (IMPLICIT,)), Context(3, image.sop_class_uid, (syntax,))]
    association = outbound.call(archive, _CALLER, contexts, roles={image.sop_class_uid: Roles(scu=False, scp=True)})
    received = []

    def take(request: Command) -> None:
        received.append(association.read_data() or b"")
        association.send(request.context_id, request.response(0))

    keys: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": image.study_uid}
    identifier = attributes.encode(keys, IMPLICIT_LAYOUT, charsets.DEFAULT)
    try:
        responses = association.converse(1, dimse.request(Operation.C_GET, _GET) | {"Priority": "0"}, identifier, take)
        while dimse.is_pending((response := next(responses)).status):
            association.discard_data()
    except EndedError as error:
        raise ApplianceError(f"C-GET was broken off: {error}") from None
    finally:
        association.release()
    _require_success("C-GET", response)
    return received


def _decoded(data: bytes, syntax: str) -> Attributes:
    try:
        return attributes.decode(data, layout_of(syntax))[0]
    except MalformedError as error:
        raise ApplianceError(f"the image comes back malformed: {error}") from None


def _require_success(operation: str, response: Command) -> None:
    if response.status:
        raise ApplianceError(f"{operation} ends with {response.status:04X} {response.text('ErrorComment')}".rstrip())
