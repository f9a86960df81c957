"""Delete the studies that the site's rules no longer keep."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from appliance.archive.attributes import normal
from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import BadKeyError, Rules
from appliance.archive.database import copies, index
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import hierarchy, stubs
from appliance.archive.search.query import Query, level_of
from appliance.archive.tiers import erased, erased_lists, study_states
from appliance.archive.tiers.subjects import studies_of
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.archive.volumes.volume import Volume
from appliance.audit.actor import Actor
from appliance.audit.audit_log import ITSELF
from appliance.audit.events import AuditTrail
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.attributes import text_of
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


def query_of(storage: TieredStorage, db: sqlite3.Connection, rule: RetentionRule) -> Query:
    keys = storage.partition.keys()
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
            longest |= {study.row: rule for _, study in query_of(storage, db, rule).matches(tick)}
        found = []
        for (uid,) in db.execute("SELECT study FROM stock ORDER BY arrived").fetchall() if longest else ():
            tick()
            rows = db.execute("SELECT id, attributes FROM studies WHERE uid = ?", (uid,)).fetchall()
            # A UID that came with two identities goes as a whole, or not at all.
            if uid in configuration.pins or not rows or any(row not in longest for row, _ in rows):
                continue
            rule = max((longest[row] for row, _ in rows), key=lambda rule: rule.keep_s)
            (received,) = db.execute(
                f"SELECT max(received) FROM {study_states.STUDY_JOIN} WHERE s.uid = ?", (uid,)
            ).fetchone()
            last = max(study_states.seconds_of(received), *(_study_date(text) for _, text in rows))
            if now - last > rule.keep_s:
                files = tuple(file.number for file in study_states.files_of(db, uid))
                found.append(Expired(uid, rule.id, f"{datetime.fromtimestamp(last):%F}", files))
    return found


def delete(storage: TieredStorage, studies: Iterable[Expired], tick: Tick, actor: Actor = ITSELF) -> Iterator[str]:
    """Delete expired studies, and yield a line for the audit log about each.

    A study that has grown or was pinned since it was judged stays.
    """
    partition, trail = storage.partition, AuditTrail(storage.directory, storage.settings_file)
    for one in studies:
        tick()
        with partition.reading() as db:
            arrivals = _arrivals(db, partition.files, one.study)
        with partition.unless_reindexing(), partition.writing() as db:
            files = study_states.files_of(db, one.study)
            if one.study in storage.settings_file.current().pins or tuple(f.number for f in files) != one.files:
                continue
            told = (
                studies_of(storage.online, study_states.files_of(db, one.study, current_only=True))
                if trail.is_on
                else []
            )
            with index.transaction(db):
                for file in files:
                    hierarchy.remove(db, file)
                    copies.discard(db, file.number)
                db.execute("DELETE FROM stock WHERE study = ?", (one.study,))
                erased.add(db, ((uid, received, one.study) for uid, received in arrivals))
            partition.settle(db)
        for study in told:
            trail.deleted(actor, study)
        yield f"study {one.study} is deleted under retention rule {one.rule}: {len(files)} files"
    with suppress(OSError):  # `serve` writes the list when the disk allows.
        erased_lists.catch_up(storage)


def _arrivals(db: sqlite3.Connection, files: Files, study: str) -> set[tuple[str, str]]:
    """The UID and time of arrival of each of a study's files. Only their headers have those of earlier versions."""
    found = set(db.execute(f"SELECT i.uid, i.received FROM {study_states.STUDY_JOIN} WHERE s.uid = ?", (study,)))
    for file in study_states.files_of(db, study):
        if received := _received(files, file):
            found.add((file.sop_instance_uid, received))
    return found


def _received(files: Files, file: StoredFile) -> str | None:
    with suppress(OSError, MalformedError), files.path(file.number).open("rb") as opened:
        return part10.read_meta(opened.fileno())[0].received
    return stub.meta.received if (stub := stubs.read_if_sound(files.stub(file.number))) else None


def remove_discards(storage: TieredStorage, volume: Volume, tick: Tick) -> None:
    """Remove from a volume the copies that the index lists as discarded. Raises VolumeError."""
    while True:
        with storage.partition.reading() as db:
            sql = "SELECT volume, path FROM discards WHERE volume = ? LIMIT ?"
            if not (some := db.execute(sql, (volume.id, _DISCARDS_AT_ONCE)).fetchall()):
                return
            # A discard from an old backup may name a file that is a copy again.
            sql = "SELECT 1 FROM copies WHERE (volume, path) = (?, ?)"
            paths = [one[1] for one in some if not db.execute(sql, one).fetchone()]
        for path in paths:
            volume.remove(path, tick)
        with storage.partition.changing() as db:
            db.executemany("DELETE FROM discards WHERE (volume, path) = (?, ?)", some)


def _study_date(attributes: str) -> float:
    day = normal.moment(text_of(index.load(attributes), "StudyDate"), "DA") or ""
    with suppress(ValueError, OverflowError):
        return datetime.strptime(day[:8], "%Y%m%d").timestamp()
    return -math.inf
