"""Bring each study's storage state up to date with what has arrived, and sum up the arrivals."""

import sqlite3
import time
from dataclasses import dataclass
from datetime import datetime

from appliance.archive.database.tables import instance_table, mark_table, stock_table, study_table, totals_table
from appliance.archive.partitions.partition import Partition

_STEP = 20_000
_NOTICED = "noticed"


def notice(partition: Partition) -> None:
    """Update the table `stock` with the instances that have arrived since the last call."""
    while True:
        with partition.reading() as db:
            after, last = mark_table.get(db, _NOTICED), totals_table.get(db).last_file
            if after >= last:
                return
            last = min(last, after + _STEP)
            latest = study_table.last_arrivals_between(db, after + 1, last)
        times = {study: seconds_of(received) for study, received in latest.items()}
        with partition.changing() as db:
            stock_table.note_arrivals(db, times)
            mark_table.put(db, _NOTICED, last)


@dataclass(frozen=True)
class Arrival:
    """The instances that one sender stored in one minute."""

    at: float
    source: str
    instances: int
    bytes: int


def arrivals(db: sqlite3.Connection, since: float) -> list[Arrival]:
    """Return what has arrived since then and is still stored, by sender and minute.

    Only studies that have grown are read.
    """
    rows = instance_table.arrivals_by_minute(db, since, mark_table.get(db, _NOTICED))
    found = (Arrival(seconds_of(at), source, instances, size) for at, source, instances, size in rows)
    return [one for one in found if one.at >= since]


def seconds_of(received: str) -> float:
    try:
        return datetime.strptime(received, "%Y%m%d%H%M%S.%f%z").timestamp()
    except ValueError:
        return time.time()
