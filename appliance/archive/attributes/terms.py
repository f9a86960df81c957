"""The indexed search terms that narrow a query to a few studies. They must never leave out one that would match."""

import re
from collections.abc import Iterator

from appliance.archive.attributes import normal
from appliance.archive.attributes.matching import alternatives, has_wildcard, parse_range
from appliance.encoding.dataset.attributes import Attributes, text_of, vr_of

# Most selective first.
KEYWORDS = ("AccessionNumber", "PatientID", "PatientName", "StudyID", "StudyDate")
_HIGHEST = chr(0x10FFFF)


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
