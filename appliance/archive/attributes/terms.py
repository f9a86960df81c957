"""The indexed search terms that narrow a query to a few studies. They must never leave out one that would match."""

import re
from collections.abc import Iterator

from appliance.archive.attributes import normal
from appliance.archive.attributes.matching import Rules, alternatives, has_wildcard, parse_range
from appliance.encoding.dataset.attributes import Attributes, text_of, vr_of

# Most selective first.
KEYWORDS = ("AccessionNumber", "PatientID", "PatientName", "StudyID", "StudyDate")
_HIGHEST = chr(0x10FFFF)
_MAX_RANGES = 256  # SQLite joins at most 500 selects.


def rows(study: Attributes, row: int) -> Iterator[tuple[str, str, int]]:
    for keyword in KEYWORDS:
        for value in alternatives(text_of(study, keyword), vr_of(keyword)):
            if keyword == "PatientName":
                found = [normal.fold(group) for group in normal.name_groups(value)]
            else:
                found = [normal.moment(value, "DA") or "" if keyword == "StudyDate" else value]
            yield from ((keyword, term, row) for term in found if term)


def narrowest(keys: Attributes) -> tuple[str, str, str] | None:
    """Return the query's most selective keyword, with the first and last term that a matching study can have."""
    for keyword in KEYWORDS:
        values = alternatives(text_of(keys, keyword), vr_of(keyword))
        if len(values) != 1:
            continue
        wanted = values[0]
        if keyword == "StudyDate":
            return None if has_wildcard(wanted) else (keyword, *parse_range(keyword, wanted, "DA"))
        if keyword == "PatientName":
            wanted = normal.fold(next(filter(None, normal.name_groups(wanted)), ""))
        if prefix := re.split(r"\^*[*?]" if keyword == "PatientName" else r"[*?]", wanted)[0]:
            return keyword, prefix, prefix + _HIGHEST if has_wildcard(wanted) else prefix
    return None


def ranges(keys: Attributes, rules: Rules) -> tuple[str, list[tuple[str, str]]] | None:
    """Return the query's most selective keyword, with ranges of which a matching study has a term in at least one."""
    if not (found := narrowest(keys)):
        return None
    keyword, first, last = found
    if not rules.ignore_text_case or vr_of(keyword) in ("PN", "DA"):
        return keyword, [(first, last)]
    # These terms are kept in their own case, so each way to spell the start of the key gets a range.
    starts, is_exact = [""], first == last
    for spellings in map(normal.spellings, first):
        if len(starts) * len(spellings) > _MAX_RANGES:
            is_exact = False
            break
        starts = [start + one for start in starts for one in spellings]
    return keyword, [(start, start if is_exact else start + _HIGHEST) for start in starts]
