"""Performed procedure steps. The caller holds a transaction of the index."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from appliance.archive.database import index
from appliance.archive.database.tables import instance_table
from appliance.encoding.dataset.attributes import Attributes, items_of, tag_of, text_of, without_bulk

KEEP_DAYS = 90
STATUS = "PerformedProcedureStepStatus"

_REFERENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")
# PS3.4 table F.7.2-1: what an N-SET may not have, beside the patient's and the visit's attributes.
_FIXED = """
    ScheduledStepAttributesSequence ReferencedPatientSequence Modality StudyID PerformedProcedureStepID
    PerformedStationAETitle PerformedStationName PerformedLocation PerformedProcedureStepStartDate
    PerformedProcedureStepStartTime SOPClassUID SOPInstanceUID
""".split()  # noqa: SIM905
_FIXED_GROUPS = (0x0010, 0x0038)


@dataclass(frozen=True)
class Step:
    uid: str
    station: str
    changed: str
    attributes: Attributes

    @property
    def status(self) -> str:
        return text_of(self.attributes, STATUS)

    def standard_attributes(self) -> Attributes:
        """Its attributes without the private and binary ones, and without the character set that they came in."""
        return {key: value for key, value in without_bulk(self.attributes).items() if key != "SpecificCharacterSet"}

    def as_created(self) -> Attributes:
        """The attributes for an N-CREATE of this step, which has to show it in progress."""
        unfinished = ("PerformedProcedureStepEndDate", "PerformedProcedureStepEndTime", "PerformedSeriesSequence")
        return self.standard_attributes() | dict.fromkeys(unfinished, "") | {STATUS: "IN PROGRESS"}

    def as_set(self) -> Attributes:
        """The attributes for an N-SET that brings this step from its creation to its present state."""
        found = self.standard_attributes().items()
        return {key: value for key, value in found if key not in _FIXED and tag_of(key) >> 16 not in _FIXED_GROUPS}

    def instances(self) -> list[str]:
        series = items_of(self.attributes, "PerformedSeriesSequence")
        named = (item for one in series for key in _REFERENCES for item in items_of(one, key))
        return list(dict.fromkeys(filter(None, (text_of(item, "ReferencedSOPInstanceUID") for item in named))))

    def missing(self, db: sqlite3.Connection) -> list[str]:
        return [uid for uid in self.instances() if not instance_table.current_file(db, uid)]


def get(db: sqlite3.Connection, uid: str) -> Step | None:
    return next(_select(db, "WHERE uid = ?", uid), None)


def newest_first(db: sqlite3.Connection) -> Iterator[Step]:
    return _select(db, "ORDER BY changed DESC")


def put(db: sqlite3.Connection, uid: str, station: str, attributes: Attributes) -> None:
    values = (uid, station, datetime.now(UTC).isoformat(timespec="microseconds"), index.dump(attributes))
    db.execute("INSERT OR REPLACE INTO performed_steps (uid, station, changed, attributes) VALUES (?, ?, ?, ?)", values)


def expire(db: sqlite3.Connection) -> None:
    db.execute(
        "DELETE FROM performed_steps WHERE changed < ?", ((datetime.now(UTC) - timedelta(KEEP_DAYS)).isoformat(),)
    )


def _select(db: sqlite3.Connection, rest: str, *values: str) -> Iterator[Step]:
    rows = db.execute(f"SELECT uid, station, changed, attributes FROM performed_steps {rest}", values)
    return (Step(uid, station, changed, index.load(text)) for uid, station, changed, text in rows)
