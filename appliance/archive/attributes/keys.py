"""The attributes that the index keeps, by level. Those that it computes are in `search.computed`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from appliance.encoding.dataset.attributes import tag_of, tags_of
from appliance.settings.rules import query_keys
from appliance.settings.rules.routes import Route


class Level(IntEnum):
    PATIENT = 0
    STUDY = 1
    SERIES = 2
    IMAGE = 3


UNIQUE_KEYS = {
    Level.PATIENT: "PatientID",
    Level.STUDY: "StudyInstanceUID",
    Level.SERIES: "SeriesInstanceUID",
    Level.IMAGE: "SOPInstanceUID",
}


@dataclass(frozen=True)
class Keys:
    """The attributes that the index keeps: their keywords by level, and all their tags."""

    by_level: Mapping[Level, frozenset[str]]
    tags: frozenset[int]


@lru_cache(maxsize=8)
def indexed_keys(extra: tuple[str, ...] = ()) -> Keys:
    """Return the keys that the index keeps: the standard ones, and `extra` ones written `LEVEL:Keyword`."""
    by_level = {Level[level]: set(keywords.split()) for level, keywords in query_keys.STANDARD.items()}
    for key in extra:
        level, _, keyword = key.partition(":")
        by_level[Level[level]].add(keyword)
    # Demographics are kept per study, so that each study answers with what it was sent with.
    by_level[Level.STUDY] |= by_level[Level.PATIENT]
    tags = tags_of(" ".join(keyword for keywords in by_level.values() for keyword in keywords))
    return Keys({level: frozenset(keywords) for level, keywords in by_level.items()}, tags)


@lru_cache(maxsize=8)
def route_tags(routes: tuple[Route, ...]) -> frozenset[int]:
    tags = set()
    for keyword in (keyword for route in routes for keyword, _ in route.when):
        with suppress(ValueError):  # The two AE titles are not attributes.
            tags.add(tag_of(keyword))
    return frozenset(tags)
