"""Query keys that no single file holds: counts, sizes, availability, and the reference archives' private keys.

Those that depend on the volumes, the pins or the gate need a connection from `TieredStorage.reading`.
"""

import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from appliance.archive.attributes.keys import Level
from appliance.archive.database.tables import progress_table

ARM_CREATOR = "1.2.840.113708.794.1.1.2.0"
EA_CREATOR = "Applicare/RadStore/Version 1.0"

Compute = Callable[[sqlite3.Connection, int], str]


@dataclass(frozen=True)
class PrivateKey:
    vr: str
    by_level: Mapping[Level, Compute]


def _sql(select: str) -> Compute:
    def compute(db: sqlite3.Connection, row: int) -> str:
        return "\\".join(str(value) for (value,) in db.execute(select, {"row": row}) if value is not None)

    return compute


# The instances `i` under a row of each level.
_UNDER = {
    Level.PATIENT: "studies s JOIN series e ON e.parent = s.id JOIN instances i ON i.parent = e.id "
    "WHERE s.parent = :row",
    Level.STUDY: "series e JOIN instances i ON i.parent = e.id WHERE e.parent = :row",
    Level.SERIES: "instances i WHERE i.parent = :row",
    Level.IMAGE: "instances i WHERE i.id = :row",
}
_STUDY_ABOVE = {
    Level.STUDY: ":row",
    Level.SERIES: "(SELECT parent FROM series WHERE id = :row)",
    Level.IMAGE: "(SELECT e.parent FROM instances i JOIN series e ON e.id = i.parent WHERE i.id = :row)",
}
_SIZE = "(data_offset + data_length)"
# The first test is made once, and spares an archive that is all online the walk. With IN, SQLite would walk `away`.
_IS_AWAY = "(SELECT max(file) FROM away) AND EXISTS (SELECT 1 FROM away WHERE file = +i.id)"


def _of_best_copy(column: str) -> str:
    """Return SQL for a column of the copy `c`, on volume `v`, that a retrieve of instance `i` would read or ask for."""
    return (
        f"(SELECT {column} FROM sound_copies c JOIN volumes v ON v.id = c.volume WHERE c.file = i.id "
        "ORDER BY is_near(v.id, c.path) DESC, v.wait_s + 1e6 / v.bytes_per_s LIMIT 1)"
    )


_IS_NEAR = _of_best_copy("is_near(v.id, c.path)")  # Null if no good copy is left.


def _each(select: str, *levels: Level, only: str = "1") -> dict[Level, Compute]:
    return {level: _sql(f"SELECT {select} FROM {_UNDER[level]} AND {only}") for level in levels}


def _availability(worst: str, *levels: Level) -> dict[Level, Compute]:
    """Compute availability at each of these levels, as that of the least available instance."""
    names = f"WHEN -1 THEN '{worst}' WHEN 0 THEN 'OFFLINE' WHEN 1 THEN 'NEARLINE' ELSE 'ONLINE'"
    return _each(f"CASE min(coalesce({_IS_NEAR}, -1)) {names} END", *levels, only=_IS_AWAY)


def _first_offline(column: str) -> dict[Level, Compute]:
    return _each(_of_best_copy(column), *Level, only=f"{_IS_AWAY} AND NOT {_IS_NEAR} ORDER BY i.id LIMIT 1")


def _of_image(select: str) -> dict[Level, Compute]:
    return _each(select, Level.IMAGE)


def _of_study(select: str) -> dict[Level, Compute]:
    return {level: _sql(f"SELECT {select} FROM studies s WHERE s.id = {row}") for level, row in _STUDY_ABOVE.items()}


_AT_EVERY_LEVEL = {
    "InstanceAvailability": _availability("UNAVAILABLE", *Level),
    "StorageMediaFileSetID": _first_offline("v.name"),
    "StorageMediaFileSetUID": _first_offline("file_set_uid(v.id)"),
}
_AT_ONE_LEVEL = {
    Level.PATIENT: {
        "NumberOfPatientRelatedStudies": "SELECT count(*) FROM studies WHERE parent = :row",
        "NumberOfPatientRelatedSeries": "SELECT count(*) FROM studies s JOIN series e ON e.parent = s.id "
        "WHERE s.parent = :row",
        "NumberOfPatientRelatedInstances": f"SELECT count(*) FROM {_UNDER[Level.PATIENT]}",
    },
    Level.STUDY: {
        "NumberOfStudyRelatedSeries": "SELECT count(*) FROM series WHERE parent = :row",
        "NumberOfStudyRelatedInstances": f"SELECT count(*) FROM {_UNDER[Level.STUDY]}",
        "ModalitiesInStudy": "SELECT DISTINCT json_extract(attributes, '$.Modality') FROM series "
        "WHERE parent = :row ORDER BY 1",
        "SOPClassesInStudy": f"SELECT DISTINCT sop_class FROM {_UNDER[Level.STUDY]} ORDER BY 1",
    },
    Level.SERIES: {"NumberOfSeriesRelatedInstances": f"SELECT count(*) FROM {_UNDER[Level.SERIES]}"},
    Level.IMAGE: dict.fromkeys(
        ("TransferSyntaxUID", "AvailableTransferSyntaxUID"), f"SELECT syntax FROM {_UNDER[Level.IMAGE]}"
    ),
}
_REPORTED: dict[str, dict[Level, Compute]] = {progress_table.STATUS: {Level.STUDY: progress_table.status_of}}
COMPUTED: Mapping[Level, Mapping[str, Compute]] = {
    level: {key: _sql(select) for key, select in own.items()}
    | {key: by[level] for key, by in (_AT_EVERY_LEVEL | _REPORTED).items() if level in by}
    for level, own in _AT_ONE_LEVEL.items()
}

# Seconds until all of it could be online, rounded up, at the rates that its volumes have shown.
_RETRIEVE_S = (
    f"CASE min(coalesce({_IS_NEAR}, 0)) WHEN 0 THEN -1 "
    f"WHEN 1 THEN 1 + CAST(sum({_of_best_copy(f'v.wait_s + {_SIZE} / v.bytes_per_s')}) AS INTEGER) ELSE 0 END"
)
# Out of cache, archived, frozen, read-only or writable. EA's statement gives only these names.
_STATE = (
    f"CASE WHEN {_IS_AWAY} THEN 5 WHEN EXISTS (SELECT 1 FROM sound_copies WHERE file = i.id) THEN 4 "
    "WHEN is_pinned((SELECT s.uid FROM series e JOIN studies s ON s.id = e.parent WHERE e.id = i.parent)) THEN 3 "
    "WHEN is_gate_closed() THEN 2 ELSE 1 END"
)
_LAST_USED = (
    "coalesce((SELECT strftime('%Y%m%d%H%M%S+0000', used, 'unixepoch') FROM stock WHERE study = s.uid), "
    "(SELECT max(received) FROM series e JOIN instances i ON i.parent = e.id WHERE e.parent = s.id))"
)
_ONLINE_PATH = "printf('objects/%04d/%03d/%010d.dcm', i.id / 1000000, i.id / 1000 % 1000, i.id)"
_VOLUME_PATH = _of_best_copy("v.name || ':' || c.path")

# By creator, group and the element's number within its block.
PRIVATE: Mapping[tuple[str, int, int], PrivateKey] = {
    (ARM_CREATOR, 0x0087, 0x10): PrivateKey(
        "CS", _of_image(f"iif({_IS_AWAY} AND {_of_best_copy('is_tape(v.id)')}, 'DLT', 'DISK')")
    ),
    (ARM_CREATOR, 0x0087, 0x20): PrivateKey("CS", _availability("OFFLINE", Level.STUDY, Level.IMAGE)),
    (ARM_CREATOR, 0x0087, 0x40): PrivateKey(
        "DS", _each(f"printf('%.3f', sum({_SIZE}) / 1048576.0)", Level.STUDY, Level.IMAGE)
    ),
    (ARM_CREATOR, 0x0087, 0x50): PrivateKey("IS", _each(_RETRIEVE_S, Level.STUDY, only=_IS_AWAY)),
    (EA_CREATOR, 0x3113, 0x02): PrivateKey("SL", _of_study("s.id")),
    (EA_CREATOR, 0x3113, 0x03): PrivateKey("SL", {Level.SERIES: _sql("SELECT :row"), **_of_image("i.parent")}),
    (EA_CREATOR, 0x3113, 0x04): PrivateKey("SL", _of_image("i.id")),
    (EA_CREATOR, 0x3113, 0x12): PrivateKey("LO", _of_image(_STATE)),
    (EA_CREATOR, 0x3113, 0x13): PrivateKey("DT", _of_image("received")),
    (EA_CREATOR, 0x3113, 0x14): PrivateKey("DT", _of_study(_LAST_USED)),
    (EA_CREATOR, 0x3113, 0x16): PrivateKey("FD", _of_image(_SIZE)),
    (EA_CREATOR, 0x3113, 0x17): PrivateKey("LO", _of_image(_of_best_copy("v.name"))),
    (EA_CREATOR, 0x3113, 0x1E): PrivateKey("LO", _of_image("source")),
    (EA_CREATOR, 0x3113, 0x21): PrivateKey(
        "SL", _of_image("1 + (SELECT count(*) FROM earlier_versions v WHERE v.uid = i.uid)")
    ),
    (EA_CREATOR, 0x3113, 0x23): PrivateKey("ST", _of_image(f"iif({_IS_AWAY}, {_VOLUME_PATH}, {_ONLINE_PATH})")),
}
