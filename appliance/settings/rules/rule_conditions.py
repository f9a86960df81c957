"""Check the conditions of a rule or of a station's restriction: their keywords, and through `patterns` their values."""

import re
from collections.abc import Iterable
from enum import Enum

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.rules import patterns, query_keys
from appliance.settings.rules.conditions import Conditions
from appliance.settings.rules.routes import CALLED, CALLING

with deferred_imports():
    from pydicom import datadict


class Subject(Enum):
    """What conditions are tested on. That decides which keywords they may have."""

    ARRIVAL = "an arriving instance, with the titles of its association"
    INSTANCE = "an instance or a worklist entry"
    QUERY = "a query of the index"
    STUDY = "a study in the index"


class KeywordError(ApplianceError):
    """A condition's keyword is unknown, repeated or unusable, so the condition cannot be tested at all."""


def read(conditions: Conditions, subject: Subject) -> Conditions:
    """Return the conditions with keywords and patterns normalised. Raises ApplianceError if one can never match."""
    found = dict(read_one(name, pattern, subject) for name, pattern in conditions)
    if len(found) < len(conditions):
        raise KeywordError("one attribute has two conditions; for either of two values, write 'CT\\MR'")
    return tuple(found.items())


def read_one(name: str, pattern: str, subject: Subject) -> tuple[str, str]:
    try:
        keyword = keyword_of(name, with_titles=subject is Subject.ARRIVAL)
    except ValueError as error:
        raise KeywordError(str(error)) from None
    if keyword in ("Modality", "ModalitiesInStudy") and subject is not Subject.QUERY:
        keyword = "ModalitiesInStudy" if subject is Subject.STUDY else "Modality"
    if (vr := _vr(keyword)) == "SQ":
        raise KeywordError(f"{keyword} is a sequence; a rule matches only plain attributes")
    if subject in (Subject.ARRIVAL, Subject.INSTANCE) and keyword in query_keys.computed() - query_keys.indexed(()):
        raise ApplianceError(f"{keyword} is not in an image, so a condition on it never matches")
    try:
        return keyword, patterns.read(keyword, vr, pattern)
    except ValueError as error:
        raise ApplianceError(f"the condition on {keyword} can never match: {error}") from None


def keyword_of(name: str, *, with_titles: bool = False) -> str:
    """Convert a typed attribute name to its keyword, or a private tag to eight digits. Raises ValueError."""
    for title in (CALLING, CALLED) if with_titles else ():
        if re.sub("[^a-z]", "", name.lower()) in (title.lower(), title.lower()[:-4], title.lower()[:-5]):
            return title
    if private := re.fullmatch(r"\(?([0-9A-Fa-f]{3}[13579BDFbdf]),? ?([0-9A-Fa-f]{4})\)?", name):
        return (private[1] + private[2]).upper()
    if re.fullmatch("[A-Za-z' _-]+", name):
        name = re.sub("'s|[' _-]", "", name)
    keys = parsing.query_keys(name) if re.fullmatch(r"[\w(), ]+", name) else ()
    if len(keys) != 1:
        raise ValueError("expected one keyword or tag before the =")
    return keys[0].partition(":")[2]


def doubts(conditions: Iterable[tuple[str, str]]) -> list[str]:
    """Return warnings about conditions that `read` has returned, and that may not be what was meant."""
    return [text for keyword, pattern in conditions if (text := patterns.doubt(keyword, _vr(keyword), pattern))]


def _vr(keyword: str) -> str:
    if keyword in (CALLING, CALLED):
        return "AE"
    return datadict.DicomDictionary[datadict.keyword_dict[keyword]][0][:2] if keyword in datadict.keyword_dict else "UN"
