"""A CT scanner on the host, which remembers every image that the archive acknowledged."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import (
    CTImageStorage,
    ExplicitVRLittleEndian,
    JPEG2000Lossless,
    JPEGLSLossless,
    RLELossless,
    generate_uid,
)
from pynetdicom import AE, evt
from pynetdicom.association import Association
from pynetdicom.dsutils import encode
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as FIND
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as MOVE
from pynetdicom.sop_class import Verification

from tests.vm.waiting import PATIENCE_S

SUCCESS = 0x0000
COMPRESSED = (JPEGLSLossless, JPEG2000Lossless, RLELossless)


class Modality:
    RECEIVER = "VIEWER"

    def __init__(self, port: int, receiver_port: int) -> None:
        self.port = port
        self.receiver_port = receiver_port
        self.called = "arm"
        self.study = generate_uid()
        self.acknowledged: dict[str, str] = {}  # The digest of each data set, by SOP Instance UID.

    @property
    def series(self) -> str:
        return generate_uid(entropy_srcs=[self.study])

    @contextmanager
    def association(self, patience_s: float = PATIENCE_S) -> Iterator[Association]:
        ae = AE("CT1")
        ae.acse_timeout = ae.dimse_timeout = patience_s
        ae.network_timeout = None
        for sop_class in (Verification, CTImageStorage, FIND, MOVE):
            ae.add_requested_context(sop_class, ExplicitVRLittleEndian)
        for syntax in COMPRESSED:
            ae.add_requested_context(CTImageStorage, syntax)
        association = ae.associate("127.0.0.1", self.port, ae_title=self.called)
        try:
            yield association
        finally:
            association.release()

    def echo(self) -> bool:
        # QEMU accepts the connection even while the guest is down, so a probe must give up and ask again.
        with self.association(patience_s=5) as association:
            return association.is_established and association.send_c_echo().get("Status") == SUCCESS

    def send(self, association: Association, rows: int = 128) -> int | None:
        """Store a new image of 1 KiB a row. None stands for no answer."""
        image = self.new_image(rows)
        try:
            status: int | None = association.send_c_store(image).get("Status")
        except (RuntimeError, ValueError):  # The association is gone, or storage was not accepted in it.
            return None
        if status == SUCCESS:
            self.acknowledged[image.SOPInstanceUID] = hashlib.sha256(encode(image, False, True) or b"").hexdigest()
        return status

    def store(self, rows: int = 128) -> int | None:
        with self.association() as association:
            return self.send(association, rows)

    def find(self) -> list[str]:
        """The studies that the archive has of our patient."""
        query = Dataset()
        query.QueryRetrieveLevel, query.PatientID, query.StudyInstanceUID = "STUDY", "VM-1", ""
        with self.association() as association:
            return [match.StudyInstanceUID for _, match in association.send_c_find(query, FIND) if match]

    def find_images(self, *keywords: str) -> list[Dataset]:
        """Those of the current study, with these keys."""
        query = Dataset()
        query.QueryRetrieveLevel, query.StudyInstanceUID, query.SeriesInstanceUID = "IMAGE", self.study, self.series
        for keyword in ("SOPInstanceUID", *keywords):
            setattr(query, keyword, None)
        with self.association() as association:
            return [match for _, match in association.send_c_find(query, FIND) if match]

    def move(self) -> dict[str, str]:
        return {uid: hashlib.sha256(data_set).hexdigest() for uid, data_set in self.retrieve().items()}

    def retrieve(self) -> dict[str, bytes]:
        with self.viewer() as received:
            self.move_to(self.RECEIVER)
        return received

    @contextmanager
    def viewer(self) -> Iterator[dict[str, bytes]]:
        """It takes nothing compressed, and keeps each data set as it arrived."""
        received = {}

        def take(event: evt.Event) -> int:
            received[str(event.request.AffectedSOPInstanceUID)] = event.encoded_dataset(include_meta=False)
            return SUCCESS

        receiver = AE(self.RECEIVER)
        receiver.add_supported_context(CTImageStorage, ExplicitVRLittleEndian)
        receiver.start_server(("127.0.0.1", self.receiver_port), block=False, evt_handlers=[(evt.EVT_C_STORE, take)])
        try:
            yield received
        finally:
            receiver.shutdown()

    def move_to(self, destination: str) -> None:
        assert self.ask_to_move(destination) == SUCCESS

    def ask_to_move(self, destination: str) -> int | None:
        query = Dataset()
        query.QueryRetrieveLevel, query.StudyInstanceUID = "STUDY", self.study
        with self.association() as association:
            *_, (final, _) = association.send_c_move(query, destination, MOVE)
        return final.get("Status")

    def assert_nothing_lost(self) -> None:
        assert self.acknowledged
        received = self.move()
        assert {uid: received.get(uid) for uid in self.acknowledged} == self.acknowledged

    def begin_study(self) -> None:
        self.study, self.acknowledged = generate_uid(), {}

    def new_image(self, rows: int) -> Dataset:
        image = Dataset()
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.SOPClassUID, image.SOPInstanceUID = CTImageStorage, generate_uid()
        image.StudyInstanceUID, image.SeriesInstanceUID = self.study, self.series
        image.PatientName, image.PatientID, image.Modality = "Rack^Virtual", "VM-1", "CT"
        image.Rows, image.Columns, image.SamplesPerPixel = rows, 512, 1
        image.BitsAllocated, image.BitsStored, image.HighBit, image.PixelRepresentation = 16, 16, 15, 0
        image.PhotometricInterpretation = "MONOCHROME2"
        image.add_new("PixelData", "OW", os.urandom(rows * 1024))
        return image
