"""Write and read the file meta header that we put before a stored data set (PS3.10 section 7.1).

Its Private Information holds what `reindex` could not otherwise know, the checksum above all. So each file can be
verified without the index.
"""

import json
import os
from dataclasses import dataclass

from appliance import __version__
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT_LAYOUT

IMPLEMENTATION_CLASS_UID = "2.25.207218659173730284976391163562405912852"
IMPLEMENTATION_VERSION = f"APPLIANCE_{__version__}"[:16]

_LEAD = bytes(128) + b"DICM" + b"\x02\x00\x00\x00UL\x04\x00"
MAX_HEADER_BYTES = 64 * 1024


@dataclass(frozen=True)
class FileMeta:
    sop_class_uid: str
    sop_instance_uid: str
    syntax: str
    source_ae_title: str
    received: str  # UTC, as a DICOM DT.
    charset: str | None = None  # The sending station's override at the time.
    length: int = 0
    sha256: str = "0" * 64
    origin: str | None = None  # If we made it by compression: the `fingerprint` of what we made it from.

    @property
    def fingerprint(self) -> str:
        return f"{self.syntax}:{self.sha256}"

    def encode(self) -> bytes:
        """Encode the preamble and meta header.

        Their size does not depend on `length` or `sha256`, so their space can be reserved until those are known.
        """
        receipt = {"sha256": self.sha256, "length": f"{self.length:020d}", "received": self.received}
        receipt |= {key: value for key, value in (("charset", self.charset), ("origin", self.origin)) if value}
        group = attributes.encode(
            {
                "FileMetaInformationVersion": "\x00\x01",
                "MediaStorageSOPClassUID": self.sop_class_uid,
                "MediaStorageSOPInstanceUID": self.sop_instance_uid,
                "TransferSyntaxUID": self.syntax,
                "ImplementationClassUID": IMPLEMENTATION_CLASS_UID,
                "ImplementationVersionName": IMPLEMENTATION_VERSION,
                "SourceApplicationEntityTitle": self.source_ae_title,
                "PrivateInformationCreatorUID": IMPLEMENTATION_CLASS_UID,
                "PrivateInformation": json.dumps(receipt),
            },
            EXPLICIT_LAYOUT,
            charsets.named("ISO_IR 192"),
        )
        return _LEAD + len(group).to_bytes(4, "little") + group


def read_meta(fd: int) -> tuple[FileMeta, int]:
    """The header of one of our own files, and the offset of its data set."""
    return parse_meta(os.pread(fd, min(_header_size(os.pread(fd, len(_LEAD) + 4, 0)), MAX_HEADER_BYTES), 0))


def parse_meta(start: bytes) -> tuple[FileMeta, int]:
    """Parse one of our own headers from the first bytes of its file. Returns it with the offset of the data set."""
    offset = _header_size(start)
    if start[128 : len(_LEAD)] != _LEAD[128:] or offset > min(len(start), MAX_HEADER_BYTES):
        raise MalformedError("the file has no DICOM header")
    group, _ = attributes.decode(start[len(_LEAD) + 4 : offset], EXPLICIT_LAYOUT)
    try:
        receipt = json.loads(attributes.text_of(group, "PrivateInformation").rstrip("\0"))
        meta = FileMeta(
            sop_class_uid=attributes.text_of(group, "MediaStorageSOPClassUID"),
            sop_instance_uid=attributes.text_of(group, "MediaStorageSOPInstanceUID"),
            syntax=attributes.text_of(group, "TransferSyntaxUID"),
            source_ae_title=attributes.text_of(group, "SourceApplicationEntityTitle"),
            received=str(receipt["received"]),
            charset=receipt.get("charset"),
            length=int(receipt["length"]),
            sha256=bytes.fromhex(receipt["sha256"]).hex(),
            origin=receipt.get("origin"),
        )
    except (ValueError, KeyError, TypeError):
        raise MalformedError("the file's header is damaged, or was not written by this archive") from None
    return meta, offset


def _header_size(start: bytes) -> int:
    return len(_LEAD) + 4 + int.from_bytes(start[len(_LEAD) : len(_LEAD) + 4], "little")
