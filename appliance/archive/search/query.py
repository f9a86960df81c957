"""Search the index from the patient down. SQL narrows the candidates, and `attributes.matching` decides."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from appliance.archive.attributes import terms
from appliance.archive.attributes.keys import UNIQUE_KEYS, Keys, Level
from appliance.archive.attributes.matching import Rules, alternatives, compile_keys, has_wildcard, is_universal
from appliance.archive.database import index
from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.archive.search.computed import COMPUTED
from appliance.archive.search.restriction import Restriction
from appliance.encoding.dataset.attributes import Attributes, text_of

_TABLES = ("patients", "studies", "series", "instances")
_TICK_EVERY_ROWS = 256


@dataclass(frozen=True)
class Record:
    """A patient, study, series or instance that a query has found: its row in the index, and its attributes."""

    row: int
    attributes: Attributes


Match = tuple[Record, ...]  # From the patient down to the query's level.


def level_of(keyword: str, query_level: Level, keys: Keys) -> Level | None:
    """The level that answers a key: the lowest within the query's reach that has it, or else the next below."""
    levels = [level for level in Level if keyword in keys.by_level[level] or keyword in COMPUTED[level]]
    return max((level for level in levels if level <= query_level), default=min(levels, default=None))


class Query:
    """One search of the index at one level.

    Keys of any level may be given. One below the query's level asks for a descendant that matches.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        level: Level,
        wanted: Attributes,
        keys: Keys,
        rules: Rules,
        restriction: Restriction | None = None,
    ) -> None:
        self._db = db
        self._restriction = restriction if restriction and restriction.wanted else None
        self._level, self._rules = level, rules
        self._wanted: list[Attributes] = [{} for _ in Level]
        for keyword, value in wanted.items():
            if (home := level_of(keyword, level, keys)) is not None and not is_universal(value):
                self._wanted[home][keyword] = value
        self._tests = [compile_keys(of_level, rules) for of_level in self._wanted]
        self._depth = max([level, *(one for one in Level if self._wanted[one])])
        self._depth = max(self._depth, Level.STUDY) if self._restriction else self._depth
        self._uids = {one: json.dumps(uids) for one in Level if one and (uids := self._listed_uids(one))}
        self._rows_seen = 0

    def matches(self, tick: Callable[[], None] = lambda: None) -> Iterator[Match]:
        """Yield each match, as its records from the patient down.

        Patients and studies come newest first, the rest in the order of arrival. `tick` is called often.
        """
        self._tick = tick
        if self._level is Level.PATIENT:
            for row, text in self._db.execute(*self._patients_sql()):
                patient = self._matching(Level.PATIENT, row, text)
                if patient and self._has_descendant(Level.PATIENT, row):
                    yield (patient,)
            return
        for row, text, patient_row, patient_text in self._db.execute(*self._studies_sql()):
            study = self._matching(Level.STUDY, row, text)
            if study and (patient := self._matching(Level.PATIENT, patient_row, patient_text)):
                yield from self._descend((patient, study))

    def files(self, tick: Callable[[], None] = lambda: None) -> list[StoredFile]:
        """Return the files of the matching instances. The query must be at IMAGE level."""
        return [instance_table.file_in_row(self._db, match[-1].row) for match in self.matches(tick)]

    def _descend(self, path: Match) -> Iterator[Match]:
        level = Level(len(path) - 1)
        if level < self._level:
            for child in self._children(level, path[-1].row):
                yield from self._descend((*path, child))
        elif self._has_descendant(level, path[-1].row):
            yield path

    def _has_descendant(self, level: Level, row: int) -> bool:
        return level >= self._depth or any(
            self._has_descendant(Level(level + 1), child.row) for child in self._children(level, row)
        )

    def _children(self, level: Level, parent: int) -> Iterator[Record]:
        below = Level(level + 1)
        sql, parameters = f"SELECT id, attributes FROM {_TABLES[below]} WHERE parent = ?", [str(parent)]
        if below in self._uids:
            sql += " AND +uid IN (SELECT value FROM json_each(?))"
            parameters.append(self._uids[below])
        for row, text in self._db.execute(sql + " ORDER BY id", parameters):
            if record := self._matching(below, row, text):
                yield record

    def _matching(self, level: Level, row: int, text: str) -> Record | None:
        self._rows_seen += 1
        if self._rows_seen % _TICK_EVERY_ROWS == 0:
            self._tick()
        attributes = index.load(text)
        for keyword in self._wanted[level].keys() & COMPUTED[level].keys():
            attributes[keyword] = COMPUTED[level][keyword](self._db, row)
        if not self._tests[level](attributes):
            return None
        is_hidden = level is Level.STUDY and self._restriction and not self._restriction.allows(self._db, row)
        return None if is_hidden else Record(row, attributes)

    def _listed_uids(self, level: Level) -> list[str]:
        wanted = text_of(self._wanted[level], UNIQUE_KEYS[level])
        return [] if has_wildcard(wanted) else alternatives(wanted, "UI")

    def _patients_sql(self) -> tuple[str, tuple[str, ...]]:
        condition, parameters = self._study_condition(self._wanted[Level.PATIENT] | self._wanted[Level.STUDY])
        if parameters:
            condition = f"p.id IN (SELECT s.parent FROM studies s WHERE {condition})"
        else:
            condition = f"EXISTS (SELECT 1 FROM studies s WHERE s.parent = p.id AND {condition})"
        return f"SELECT p.id, p.attributes FROM patients p WHERE {condition} ORDER BY p.id DESC", parameters

    def _studies_sql(self) -> tuple[str, tuple[str, ...]]:
        condition, parameters = self._study_condition(self._wanted[Level.STUDY])
        join = "studies s CROSS JOIN patients p ON p.id = s.parent"
        return (
            f"SELECT s.id, s.attributes, p.id, p.attributes FROM {join} WHERE {condition} ORDER BY s.id DESC",
            parameters,
        )

    def _study_condition(self, wanted: Attributes) -> tuple[str, tuple[str, ...]]:
        # Objects that belong to no study hang under one with an empty UID, and are found only as images.
        real = "1" if self._level is Level.IMAGE else "+s.uid != ''"
        listed = "(SELECT value FROM json_each(?))"
        by_uid = {
            Level.IMAGE: "s.id IN (SELECT e.parent FROM instances i JOIN series e ON e.id = i.parent "
            f"WHERE i.uid IN {listed})",
            Level.SERIES: f"s.id IN (SELECT parent FROM series WHERE uid IN {listed})",
            Level.STUDY: f"s.id IN (SELECT id FROM studies WHERE uid IN {listed})",
        }
        for level, condition in by_uid.items():
            if level in self._uids:
                return f"{real} AND {condition}", (self._uids[level],)
        if narrowing := terms.ranges(wanted, self._rules):
            keyword, ranges = narrowing
            within = " UNION ALL ".join(
                ["SELECT study FROM study_terms WHERE keyword = ? AND term BETWEEN ? AND ?"] * len(ranges)
            )
            return f"{real} AND s.id IN ({within})", tuple(one for bounds in ranges for one in (keyword, *bounds))
        return real, ()
