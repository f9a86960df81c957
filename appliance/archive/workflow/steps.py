"""Performed procedure steps. The caller holds a transaction of the index."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from appliance.archive.database import index
from appliance.archive.database.tables import instance_table
from appliance.encoding.dataset.attributes import Attributes, items_of, text_of

KEEP_DAYS = 90
STATUS = "PerformedProcedureStepStatus"

_REFERENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")


@dataclass(frozen=True)
class Step:
    uid: str
    station: str
    changed: str
    attributes: Attributes

    @property
    def status(self) -> str:
        return text_of(self.attributes, STATUS)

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
