"""Recognise storage SOP classes, and list the Type 1 attributes that each requires."""

import json
from collections.abc import Set
from functools import cache
from importlib import resources

from appliance.encoding.dataset.attributes import tag_of
from appliance.encoding.dataset.syntaxes import name_of

_STANDARD_ROOT = "1.2.840.10008."
_STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."
_DICOMDIR = "1.2.840.10008.1.3.10"
# Private classes of the reference archives that are services, not objects.
_PRIVATE_SERVICES = frozenset({"1.2.840.113619.4.10", "1.2.528.1.1001.3.1.2.3.1"})

# PS3.4 Annex GG: objects that belong to no patient, study or series.
NON_PATIENT = frozenset(
    f"1.2.840.10008.5.1.4.{end}"
    for end in ("38.1", "39.1", "43.1", "44.1", "45.1", "1.1.200.1", "1.1.200.3", "1.1.200.7", "1.1.201.1")
)


def is_standard(sop_class: str) -> bool:
    return sop_class.startswith(_STANDARD_ROOT)


def is_storage(sop_class: str) -> bool:
    """Whether this is a storage SOP class.

    Any private class counts, except the known private services, and so does a standard one under the storage root that
    is newer than our dictionary.
    """
    if not is_standard(sop_class):
        return bool(sop_class) and sop_class not in _PRIVATE_SERVICES
    name = name_of(sop_class)
    if name == sop_class:
        return sop_class.startswith(_STORAGE_ROOT)
    return "Storage" in name and "Commitment" not in name and sop_class != _DICOMDIR


def missing_type_1(sop_class: str, filled: Set[int]) -> list[str]:
    """The top-level Type 1 attributes of the class's mandatory modules (PS3.3) that are absent or empty."""
    table = _type_1_table()
    keywords = (
        keyword
        for module in table["classes"].get(sop_class, "").split()
        for keyword in table["modules"][module].split()
    )
    return [keyword for keyword in dict.fromkeys(keywords) if tag_of(keyword) not in filled]


@cache
def _type_1_table() -> dict[str, dict[str, str]]:
    table: dict[str, dict[str, str]] = json.loads(resources.files(__package__).joinpath("type1.json").read_bytes())
    return table
