"""Objects to send, built and read with pydicom so that our own parser is not the judge of itself."""

import io
import random
import struct

from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from pydicom.filereader import read_dataset
from pynetdicom.dsutils import encode, split_dataset

CT = uid.CTImageStorage
IMPLICIT, EXPLICIT, BIG = uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian


def new_uid():
    return uid.generate_uid(prefix=None)


def data_set(**values):
    """A value of `...` leaves the attribute out."""
    result = Dataset()
    for keyword, value in values.items():
        if value is not ...:
            setattr(result, keyword, value)
    return result


def image(size=4, **values):
    defaults = {
        "SOPClassUID": CT,
        "SOPInstanceUID": new_uid(),
        "StudyInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "PatientID": "P1",
        "PatientName": "Phantom^One",
        "Modality": "CT",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": size,
        "Columns": size,
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": random.Random(size).randbytes(2 * size * size),
    }
    result = data_set(**defaults | values)
    if "PixelData" in result:
        result["PixelData"].VR = "OW" if result.get("BitsAllocated", 16) > 8 else "OB"
    return result


def series(count, **values):
    shared = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid()} | values
    return [image(InstanceNumber=number + 1, **shared) for number in range(count)]


def to_bytes(instance, syntax=EXPLICIT):
    syntax = uid.UID(syntax)
    data = encode(instance, syntax == IMPLICIT, syntax != BIG, syntax == uid.DeflatedExplicitVRLittleEndian)
    assert data is not None
    return data


def from_bytes(data, syntax=EXPLICIT):
    result = read_dataset(io.BytesIO(data), syntax == IMPLICIT, syntax != BIG)
    result.file_meta = FileMetaDataset()
    result.file_meta.TransferSyntaxUID = syntax
    return result


def element(tag, vr, value, length=None):
    """One element in explicit VR little endian, or without `vr` in implicit, exactly as given."""
    length = len(value) if length is None else length
    head = struct.pack("<HH", tag >> 16, tag & 0xFFFF)
    if not vr:
        return head + struct.pack("<L", length) + value
    return head + vr.encode() + struct.pack("<2xL" if vr in ("OB", "OW", "SQ", "UN", "UT") else "<H", length) + value


def undefined_sequence(tag, vr, content):
    item = element(0xFFFEE000, "", content, 0xFFFFFFFF) + element(0xFFFEE00D, "", b"")
    return element(tag, vr, item + element(0xFFFEE0DD, "", b""), 0xFFFFFFFF)


def spliced(instance, *elements):
    """The instance in explicit VR, with these encoded elements added or put in place of its own."""
    parts = {int(one.tag): to_bytes(Dataset({one.tag: one})) for one in instance}
    parts |= {(struct.unpack("<H", one[:2])[0] << 16) + struct.unpack("<H", one[2:4])[0]: one for one in elements}
    return b"".join(parts[tag] for tag in sorted(parts))


def save(instance, path, syntax=EXPLICIT):
    instance.file_meta = FileMetaDataset()
    instance.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(parents=True, exist_ok=True)
    instance.save_as(path, enforce_file_format=True)
    return path


def data_set_bytes(path):
    return path.read_bytes()[split_dataset(path)[1] :]
