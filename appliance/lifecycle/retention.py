"""Delete the studies that the site's rules no longer keep."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from appliance.archive.attributes import normal
from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import BadKeyError, Rules
from appliance.archive.database.tables import copy_table, discard_table, instance_table, stock_table, study_table
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.partitions.partition import Partition
from appliance.archive.search.query import Query, level_of
from appliance.archive.tiers import erased, erased_lists, erasure, removal, study_states
from appliance.archive.tiers.subjects import studies_of
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.archive.volumes.volume import Volume
from appliance.audit.actor import Actor
from appliance.audit.audit_log import ITSELF
from appliance.audit.events import AuditTrail
from appliance.audit.message import Study
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.dataset.source import MalformedError
from appliance.errors import ApplianceError
from appliance.settings.rules.retention import RetentionRule

_DISCARDS_AT_ONCE = 200


@dataclass(frozen=True)
class Expired:
    """A study that has outlived its retention rule, with the files that it had when it was judged."""

    study: str
    rule: int
    last_day: str  # The later of its date and its last arrival.
    files: tuple[int, ...]


def query_of(partition: Partition, db: sqlite3.Connection, rule: RetentionRule) -> Query:
    keys = partition.keys()
    for keyword, _ in rule.when:
        if level_of(keyword, Level.STUDY, keys) is None:  # A query would pass over it, and so match every study.
            raise ApplianceError(f"{keyword} is not in the index; add it to extra_query_keys, and run `reindex`")
    try:
        return Query(db, Level.STUDY, dict(rule.when), keys, Rules())
    except BadKeyError as error:
        raise ApplianceError(str(error)) from None


def expired(storage: TieredStorage, now: float, tick: Tick) -> list[Expired]:
    """List the studies whose retention period has ended.

    Of the rules that match a study, the longest holds. A study that matches none is kept.
    """
    configuration, longest = storage.settings_file.current(), dict[int, RetentionRule]()
    study_states.notice(storage.partition)
    with storage.reading() as db:
        for rule in sorted(configuration.retention, key=lambda rule: rule.keep_s):
            longest |= {study.row: rule for _, study in query_of(storage.partition, db, rule).matches(tick)}
        found = []
        for uid in stock_table.oldest_first(db) if longest else ():
            tick()
            rows = study_table.with_uid(db, uid)
            # A UID that came with two identities goes as a whole, or not at all.
            if uid in configuration.pins or not rows or any(row.id not in longest for row in rows):
                continue
            rule = max((longest[row.id] for row in rows), key=lambda rule: rule.keep_s)
            received = study_table.last_arrival(db, uid)
            last = max(study_states.seconds_of(received), *(_study_date(row.attributes) for row in rows))
            if now - last > rule.keep_s:
                files = tuple(file.number for file in instance_table.files_of(db, uid))
                found.append(Expired(uid, rule.id, f"{datetime.fromtimestamp(last):%F}", files))
    return found


def delete(online: OnlineVolume, studies: Iterable[Expired], tick: Tick, actor: Actor = ITSELF) -> Iterator[str]:
    """Delete expired studies, and yield a line for the audit log about each.

    A study that has grown or was pinned since it was judged stays.
    """
    partition, trail = online.partition(), AuditTrail(online.directory, online.settings_file)
    told: list[Study] = []

    def choose(one: Expired, arrivals: set[tuple[str, str]], db: sqlite3.Connection) -> list[StoredFile]:
        files = instance_table.files_of(db, one.study)
        if one.study in online.settings_file.current().pins or tuple(file.number for file in files) != one.files:
            return []
        if trail.is_on:
            told[:] = studies_of(online, instance_table.files_of(db, one.study, current_only=True))
        stock_table.remove(db, one.study)
        erased.add(db, ((uid, received, one.study) for uid, received in arrivals))
        return files

    for one in studies:
        tick()
        with partition.reading() as db:
            arrivals = _arrivals(db, partition.files, one.study)
        told.clear()
        if files := erasure.erase(partition, partial(choose, one, arrivals)):
            for study in told:
                trail.deleted(actor, study)
            yield f"study {one.study} is deleted under retention rule {one.rule}: {len(files)} files"
    with suppress(OSError):  # `serve` writes the list when the disk allows.
        erased_lists.catch_up(online)


def _arrivals(db: sqlite3.Connection, files: Files, study: str) -> set[tuple[str, str]]:
    """The UID and time of arrival of each of a study's files. Only their headers have those of earlier versions."""
    found = set(instance_table.arrivals_of_study(db, study).items())
    for file in instance_table.files_of(db, study):
        if received := _received(files, file):
            found.add((file.sop_instance_uid, received))
    return found


def _received(files: Files, file: StoredFile) -> str | None:
    with suppress(OSError, MalformedError), files.path(file.number).open("rb") as opened:
        return part10.read_meta(opened.fileno())[0].received
    return stub.meta.received if (stub := stubs.read_if_sound(files.stub(file.number))) else None


def remove_discards(online: OnlineVolume, volume: Volume, tick: Tick) -> None:
    """Remove from a volume the copies that the index lists as discarded. Raises VolumeError."""
    while True:
        with online.partition().reading() as db:
            if not (some := discard_table.paths_on(db, volume.id, _DISCARDS_AT_ONCE)):
                return
            # A discard from an old backup may name a file that is a copy again.
            paths = [path for path in some if not copy_table.is_copy(db, volume.id, path)]
        removal.remove_files(online, volume, paths, tick)
        with online.partition().changing() as db:
            discard_table.remove(db, volume.id, some)


def _study_date(attributes: Attributes) -> float:
    day = normal.moment(text_of(attributes, "StudyDate"), "DA") or ""
    with suppress(ValueError, OverflowError):
        return datetime.strptime(day[:8], "%Y%m%d").timestamp()
    return -math.inf
