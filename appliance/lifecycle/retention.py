"""Delete the studies and series that the site's rules no longer keep."""

import math
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from appliance.archive.attributes import normal
from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import BadKeyError, Rules, is_universal
from appliance.archive.database.tables import (
    instance_table,
    series_table,
    stock_table,
    study_table,
    version_table,
)
from appliance.archive.database.tables.level_row import LevelRow
from appliance.archive.files import Files, StoredFile
from appliance.archive.indexing import stubs
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.partitions.partition import Partition
from appliance.archive.search.query import Query, level_of
from appliance.archive.tiers import erased, erased_lists, erasure, study_states
from appliance.archive.tiers.subjects import studies_of
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.audit.actor import Actor
from appliance.audit.audit_log import ITSELF
from appliance.audit.events import AuditTrail
from appliance.audit.message import Study
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.attributes import text_of
from appliance.encoding.dataset.source import MalformedError
from appliance.errors import ApplianceError
from appliance.settings.rules.retention import RetentionRule, SeriesRule


@dataclass(frozen=True)
class Expired:
    """A study or a series that has outlived its retention rule, with the files that it had when it was judged."""

    study: str
    rule: int
    last_day: str  # The later of its date and its last arrival.
    files: tuple[int, ...]
    series: str = ""  # If it is only this series of the study, and `rule` is a series rule.

    @property
    def name(self) -> str:
        return f"series {self.series} of study {self.study}" if self.series else f"study {self.study}"

    @property
    def log_line(self) -> str:
        kind = SeriesRule.kind if self.series else RetentionRule.kind
        return f"{self.name} is deleted under {kind} {self.rule}: {len(self.files)} files"


@dataclass(frozen=True)
class _Term:
    """How long a study or a series is kept: under which rule, and from when."""

    rule: RetentionRule
    start: float

    def has_ended(self, now: float) -> bool:
        return now - self.start > self.rule.keep_s


def amount(found: Collection[Expired], one_study: str = "1 studies") -> str:
    """Say how many studies and series these are, such as `2 studies and 1 series`.

    Scripts confirm with `delete 1 studies`, so that form is the default.
    """
    series = sum(bool(one.series) for one in found)
    studies = one_study if len(found) - series == 1 else f"{len(found) - series} studies"
    return f"{series} series" if found and series == len(found) else studies + f" and {series} series" * bool(series)


def query_of(partition: Partition, db: sqlite3.Connection, rule: RetentionRule) -> Query:
    """Return the query for a rule's studies or series. Raises ApplianceError if it would match more than is meant."""
    keys, level = partition.keys(), Level.SERIES if isinstance(rule, SeriesRule) else Level.STUDY
    levels = set()
    for keyword, pattern in rule.when:
        if (its := level_of(keyword, level, keys)) is None:  # A query would pass over it, and so match everything.
            raise ApplianceError(f"{keyword} is not in the index; add it to extra_query_keys, and run `reindex`")
        if not is_universal(pattern):
            levels.add(its)
    if level is Level.SERIES and not levels & {Level.SERIES, Level.IMAGE}:
        raise ApplianceError("a series rule needs a condition that tells series apart, such as SeriesDescription=THIN*")
    try:
        return Query(db, level, dict(rule.when), keys, Rules())
    except BadKeyError as error:
        raise ApplianceError(str(error)) from None


def expired(storage: TieredStorage, now: float, tick: Tick) -> list[Expired]:
    """List the studies whose retention period has ended, and of the other studies, the series whose period has.

    Of the rules that match a study or a series, the longest holds. What matches none is kept.
    """
    configuration, partition = storage.settings_file.current(), storage.partition
    study_states.notice(partition)
    with storage.reading() as db:

        def longest(rules: Iterable[RetentionRule]) -> dict[int, RetentionRule]:
            by_length = sorted(rules, key=lambda rule: rule.keep_s)
            return {match[-1].row: rule for rule in by_length for match in query_of(partition, db, rule).matches(tick)}

        for_studies, for_series = longest(configuration.retention), longest(configuration.series_retention)
        found = []
        for study in stock_table.oldest_first(db) if for_studies or for_series else ():
            tick()
            if study not in configuration.pins:
                found += _expired_in(db, study, for_studies, for_series, now)
    return found


def _expired_in(
    db: sqlite3.Connection,
    study: str,
    for_studies: Mapping[int, RetentionRule],
    for_series: Mapping[int, RetentionRule],
    now: float,
) -> list[Expired]:
    """Return a study if it has expired, and otherwise its series that have. The rules are by row."""
    rows = study_table.with_uid(db, study)
    if any(for_studies[row.id].keep_s == math.inf for row in rows if row.id in for_studies):
        return []
    dated = max((_date(row, "StudyDate") for row in rows), default=-math.inf)
    parts: dict[str, list[LevelRow]] = {}
    for part in (part for row in rows if for_series for part in series_table.of_study(db, row.id)):
        parts.setdefault(part.uid, []).append(part)

    # A UID that came with two identities goes as a whole, or not at all.
    ended, is_held = dict[str, _Term](), False
    for series, own in parts.items():
        if rule := _longest(own, for_series):
            arrivals = (study_states.seconds_of(series_table.last_arrival(db, row.id)) for row in own)
            term = _Term(rule, max(dated, *arrivals, *(_date(row, "SeriesDate") for row in own)))
            if not term.has_ended(now):
                is_held = True
            elif series and all(row.id in for_series for row in own):
                ended[series] = term
    if not is_held and all(row.id in for_studies for row in rows) and (rule := _longest(rows, for_studies)):
        term = _Term(rule, max(dated, study_states.seconds_of(study_table.last_arrival(db, study))))
        if term.has_ended(now):
            ended = {"": term}
    return [
        Expired(
            study, term.rule.id, f"{datetime.fromtimestamp(term.start):%F}", _numbers(_files(db, study, series)), series
        )
        for series, term in ended.items()
    ]


def _longest(rows: Iterable[LevelRow], rules: Mapping[int, RetentionRule]) -> RetentionRule | None:
    return max((rules[row.id] for row in rows if row.id in rules), key=lambda rule: rule.keep_s, default=None)


def _date(row: LevelRow, keyword: str) -> float:
    day = normal.moment(text_of(row.attributes, keyword), "DA") or ""
    with suppress(ValueError, OverflowError):
        return datetime.strptime(day[:8], "%Y%m%d").timestamp()
    return -math.inf


def delete(online: OnlineVolume, studies: Iterable[Expired], tick: Tick, actor: Actor = ITSELF) -> Iterator[str]:
    """Do as `delete_each` does, and yield a line for the logs about each deletion."""
    return (one.log_line for one in delete_each(online, studies, tick, actor))


def delete_each(online: OnlineVolume, found: Iterable[Expired], tick: Tick, actor: Actor) -> Iterator[Expired]:
    """Delete expired studies and series, and yield each once it is gone.

    One that has grown or was pinned since it was judged stays.
    """
    for one in found:
        tick()
        if _delete(online, one, actor):
            yield one
    with suppress(OSError):  # `serve` writes the list when the disk allows.
        erased_lists.catch_up(online)


def _delete(online: OnlineVolume, one: Expired, actor: Actor) -> bool:
    partition, trail = online.partition(), AuditTrail(online.directory, online.settings_file)
    told, is_whole = list[Study](), True
    with partition.reading() as db:
        arrivals = _arrivals(db, partition.files, _files(db, one.study, one.series))

    def choose(db: sqlite3.Connection) -> list[StoredFile]:
        nonlocal told, is_whole
        files = _files(db, one.study, one.series)
        if one.study in online.settings_file.current().pins or _numbers(files) != one.files:
            return []
        current = [file for file in files if not version_table.is_earlier(db, file.number)]
        told = studies_of(online, current) if trail.is_on else []
        if is_whole := len(current) == study_table.count_instances(db, one.study):
            stock_table.remove(db, one.study)
        erased.add(db, ((uid, received, one.study) for uid, received in arrivals))
        return files

    is_erased = bool(erasure.erase(partition, choose))
    for study in told:
        trail.deleted(actor, study, whole=is_whole)
    return is_erased


def _files(db: sqlite3.Connection, study: str, series: str) -> list[StoredFile]:
    return instance_table.files_of_series(db, study, series) if series else instance_table.files_of(db, study)


def _numbers(files: Iterable[StoredFile]) -> tuple[int, ...]:
    return tuple(file.number for file in files)


def _arrivals(db: sqlite3.Connection, files: Files, stored: Sequence[StoredFile]) -> set[tuple[str, str]]:
    """Return the UID and time of arrival of each file. Only their headers have those of earlier versions."""
    current = (file for file in stored if not version_table.is_earlier(db, file.number))
    found = {(file.sop_instance_uid, instance_table.received(db, file)) for file in current}
    return found | {(file.sop_instance_uid, received) for file in stored if (received := _received(files, file))}


def _received(files: Files, file: StoredFile) -> str | None:
    with suppress(OSError, MalformedError), files.path(file.number).open("rb") as opened:
        return part10.read_meta(opened.fileno())[0].received
    return stub.meta.received if (stub := stubs.read_if_sound(files.stub(file.number))) else None
