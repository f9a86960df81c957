"""Query keys that no single file holds: counts, sizes, availability, and the reference archives' private keys."""

import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from appliance.archive.keys import Level

ARM_CREATOR = "1.2.840.113708.794.1.1.2.0"
EA_CREATOR = "Applicare/RadStore/Version 1.0"

Compute = Callable[[sqlite3.Connection, int], str]


@dataclass(frozen=True)
class PrivateKey:
    vr: str
    by_level: Mapping[Level, Compute]


def _sql(select: str) -> Compute:
    def compute(db: sqlite3.Connection, row: int) -> str:
        return "\\".join(str(value) for (value,) in db.execute(select, (row,)) if value is not None)

    return compute


def _always(value: str) -> Compute:
    return lambda _db, _row: value


_OF_PATIENT = "studies s JOIN series e ON e.parent = s.id"
_OF_STUDY = "series e JOIN instances i ON i.parent = e.id WHERE e.parent = ?"
_THIS = "instances i WHERE i.id = ?"
_MEGABYTES = "SELECT printf('%.3f', sum(data_offset + data_length) / 1048576.0) FROM "

COMPUTED: Mapping[Level, Mapping[str, Compute]] = {
    Level.PATIENT: {
        "NumberOfPatientRelatedStudies": _sql("SELECT count(*) FROM studies WHERE parent = ?"),
        "NumberOfPatientRelatedSeries": _sql(f"SELECT count(*) FROM {_OF_PATIENT} WHERE s.parent = ?"),
        "NumberOfPatientRelatedInstances": _sql(
            f"SELECT count(*) FROM {_OF_PATIENT} JOIN instances i ON i.parent = e.id WHERE s.parent = ?"
        ),
        "InstanceAvailability": _always("ONLINE"),
        # They name offline media, and are empty for what is online.
        "StorageMediaFileSetID": _always(""),
        "StorageMediaFileSetUID": _always(""),
    },
    Level.STUDY: {
        "NumberOfStudyRelatedSeries": _sql("SELECT count(*) FROM series WHERE parent = ?"),
        "NumberOfStudyRelatedInstances": _sql(f"SELECT count(*) FROM {_OF_STUDY}"),
        "ModalitiesInStudy": _sql(
            "SELECT DISTINCT json_extract(attributes, '$.Modality') FROM series WHERE parent = ? ORDER BY 1"
        ),
        "SOPClassesInStudy": _sql(f"SELECT DISTINCT sop_class FROM {_OF_STUDY} ORDER BY 1"),
    },
    Level.SERIES: {"NumberOfSeriesRelatedInstances": _sql("SELECT count(*) FROM instances WHERE parent = ?")},
    Level.IMAGE: {
        "TransferSyntaxUID": _sql(f"SELECT syntax FROM {_THIS}"),
        "AvailableTransferSyntaxUID": _sql(f"SELECT syntax FROM {_THIS}"),
    },
}

# By creator, group and the element's number within its block.
PRIVATE: Mapping[tuple[str, int, int], PrivateKey] = {
    (ARM_CREATOR, 0x0087, 0x10): PrivateKey("CS", {Level.IMAGE: _always("DISK")}),
    (ARM_CREATOR, 0x0087, 0x20): PrivateKey("CS", dict.fromkeys((Level.STUDY, Level.IMAGE), _always("ONLINE"))),
    (ARM_CREATOR, 0x0087, 0x40): PrivateKey(
        "DS", {Level.STUDY: _sql(_MEGABYTES + _OF_STUDY), Level.IMAGE: _sql(_MEGABYTES + _THIS)}
    ),
    # Seconds until a retrieve can start: none for what is online.
    (ARM_CREATOR, 0x0087, 0x50): PrivateKey("IS", {Level.STUDY: _always("0")}),
    (EA_CREATOR, 0x3113, 0x12): PrivateKey("LO", {Level.IMAGE: _always("1")}),  # Its code for "online, writable".
    (EA_CREATOR, 0x3113, 0x13): PrivateKey("DT", {Level.IMAGE: _sql(f"SELECT received FROM {_THIS}")}),
    (EA_CREATOR, 0x3113, 0x16): PrivateKey("FD", {Level.IMAGE: _sql(f"SELECT data_offset + data_length FROM {_THIS}")}),
    (EA_CREATOR, 0x3113, 0x1E): PrivateKey("LO", {Level.IMAGE: _sql(f"SELECT source FROM {_THIS}")}),
    (EA_CREATOR, 0x3113, 0x21): PrivateKey(
        "SL",
        {Level.IMAGE: _sql(f"SELECT 1 + (SELECT count(*) FROM earlier_versions v WHERE v.uid = i.uid) FROM {_THIS}")},
    ),
}
