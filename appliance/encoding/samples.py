"""Generate synthetic sample studies of a phantom. They are the same every time, so sending them again adds nothing."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pydicom.uid import SecondaryCaptureImageStorage

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.part10 import IMPLEMENTATION_CLASS_UID
from appliance.encoding.dataset.syntaxes import IMPLICIT, IMPLICIT_LAYOUT

SYNTAX = IMPLICIT  # The one that no setting turns off.

_SIZE = 256
_STUDIES = (
    ("DEMO-1", "Phantom^Sphere", "CT", "20240115", 12),
    ("DEMO-1", "Phantom^Sphere", "MR", "20250302", 6),
    ("DEMO-2", "Phantom^Sphere=ファントム^球", "XA", "20250620", 2),
)


@dataclass(frozen=True)
class Sample:
    patient_id: str
    study_uid: str
    sop_class_uid: str
    uid: str
    data: bytes


def instances() -> Iterator[Sample]:
    for patient_id, name, modality, date, count in _STUDIES:
        for number in range(1, count + 1):
            uid, study_uid, sop_class = _uid(date, number), _uid(date, "study"), str(SecondaryCaptureImageStorage)
            values: Attributes = {
                "SpecificCharacterSet": "ISO_IR 192",
                "SOPClassUID": sop_class,
                "SOPInstanceUID": uid,
                "PatientID": patient_id,
                "PatientName": name,
                "StudyInstanceUID": study_uid,
                "StudyDate": date,
                "StudyTime": "093000",
                "StudyID": "1",
                "StudyDescription": f"Synthetic {modality} phantom",
                "AccessionNumber": f"DEMO{date}",
                "SeriesInstanceUID": _uid(date, "series"),
                "SeriesNumber": "1",
                "Modality": modality,
                "ConversionType": "SYN",
                "InstanceNumber": str(number),
                **dict.fromkeys(
                    ("PatientBirthDate", "PatientSex", "ReferringPhysicianName", "PatientOrientation", "Laterality"), ""
                ),
                **_slice_through_sphere(number / (count + 1)),
            }
            data = attributes.encode(values, IMPLICIT_LAYOUT, charsets.named("ISO_IR 192"))
            yield Sample(patient_id, study_uid, sop_class, uid, data)


def _uid(*parts: object) -> str:
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{IMPLEMENTATION_CLASS_UID}{parts}').int}"


def _slice_through_sphere(depth: float) -> Attributes:
    y, x = np.mgrid[-_SIZE:_SIZE:2, -_SIZE:_SIZE:2]
    squared = x**2 + y**2 + int((2 * depth - 1) * _SIZE) ** 2
    pixels = np.where(squared < _SIZE**2, 80 + 40 * (squared * 4 // _SIZE**2), 0).astype(np.uint8)
    return {
        "SamplesPerPixel": "1",
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": str(_SIZE),
        "Columns": str(_SIZE),
        "BitsAllocated": "8",
        "BitsStored": "8",
        "HighBit": "7",
        "PixelRepresentation": "0",
        "PixelData": pixels.tobytes().decode("latin-1"),
    }
