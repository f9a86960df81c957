"""Translate the query parameters of a QIDO-RS search (PS3.18 8.3.4) into the equivalent C-FIND identifier."""

import re
from copy import deepcopy
from dataclasses import dataclass
from functools import cache

from flask import abort, request
from pydicom.datadict import keyword_dict

from appliance.archive.attributes.keys import UNIQUE_KEYS, Keys, Level
from appliance.archive.attributes.matching import is_universal
from appliance.archive.search.computed import COMPUTED
from appliance.archive.search.query import level_of
from appliance.encoding.dataset.attributes import Attributes, items_of, key_of, tag_of, text_of, vr_of

MAX_PARAMETERS = 512
MAX_NESTING = 8

# PS3.18 tables 10.6.3-3 to 10.6.3-5.
_REQUIRED = {
    Level.STUDY: """
        StudyDate StudyTime AccessionNumber ModalitiesInStudy ReferringPhysicianName PatientName PatientID
        PatientBirthDate PatientSex StudyInstanceUID StudyID NumberOfStudyRelatedSeries NumberOfStudyRelatedInstances
    """,
    Level.SERIES: "Modality SeriesInstanceUID SeriesNumber NumberOfSeriesRelatedInstances",
    Level.IMAGE: "SOPClassUID SOPInstanceUID InstanceNumber",
}
_IF_KNOWN = {
    Level.STUDY: "InstanceAvailability StudyDescription",
    Level.SERIES: """
        SeriesDescription PerformedProcedureStepStartDate PerformedProcedureStepStartTime
        RequestAttributesSequence.ScheduledProcedureStepID RequestAttributesSequence.RequestedProcedureID
    """,
    Level.IMAGE: "InstanceAvailability AvailableTransferSyntaxUID Rows Columns BitsAllocated NumberOfFrames",
}
_NOT_KEYS = ("accept", "charset", "fuzzymatching", "includefield", "limit", "offset", "partition")
_LISTED_VRS = ("UI", "CS")  # The standard lists only UIDs, but viewers list modalities too. Neither can hold a comma.


@dataclass(frozen=True)
class SearchRequest:
    """A search request, translated into a C-FIND identifier."""

    identifier: Attributes
    if_known: frozenset[str]  # Left out of an answer in which they are empty.
    ignored: list[str]  # Parameters that narrow nothing.


def question(level: Level, path: Attributes, keys: Keys) -> SearchRequest:
    """Build the identifier from the request's parameters. Levels that the path fixes get only their UIDs by default."""
    if len(list(request.args.items(multi=True))) > MAX_PARAMETERS:
        abort(400, f"there are more than {MAX_PARAMETERS} parameters")
    levels = [one for one in _REQUIRED if one <= level and UNIQUE_KEYS[one] not in path]
    named = [name for listed in request.args.getlist("includefield") for name in listed.split(",")]
    asked: Attributes = {}
    for name in " ".join(_REQUIRED[one] for one in levels).split() + named:
        _put(asked, _keys_of(name), "")
    if "all" in named:
        asked |= {key: "" for one in Level if one <= level for key in (*keys.by_level[one], *COMPUTED[one])}
        asked.pop("TransferSyntaxUID", None)  # It belongs to a file's header.
    ignored = []
    for name, values in request.args.lists():
        if name not in _NOT_KEYS and not _match(asked, name, values, level, keys):
            ignored.append(name)
    identifier = deepcopy(asked)
    for name in " ".join(_IF_KNOWN[one] for one in levels).split():
        if asked.get(name.partition(".")[0]) != "":
            _put(identifier, _keys_of(name), "")
    return SearchRequest(identifier | path, frozenset(identifier.keys() - asked.keys()), ignored)


def _match(into: Attributes, name: str, values: list[str], level: Level, keys: Keys) -> bool:
    """Put a query parameter into the identifier as a matching key. Return False if its value will not be matched."""
    if not (steps := _keys_of(name)):
        return False
    if vr_of(steps[-1]) in _LISTED_VRS:
        values = ["\\".join(one.strip() for one in ",".join(values).split(","))]
    if len(values) > 1:
        abort(400, f"the parameter {steps[-1]} is repeated")
    if vr_of(steps[-1]) == "SQ" and not is_universal(values[0]):
        abort(400, f"{steps[-1]} is a sequence; match an attribute in it, as {steps[-1]}.KEYWORD")
    _put(into, steps, values[0].strip())
    is_creator = tag_of(steps[0]) & 0x1FF00 == 0x10000
    return is_universal(values[0]) or is_creator or level_of(steps[0], level, keys) is not None


def _put(into: Attributes, steps: list[str], value: str) -> None:
    if not steps:
        return
    for key in steps[:-1]:
        into[key] = items = items_of(into, key) or [{}]
        into = items[0]
    if value or not (items_of(into, steps[-1]) or text_of(into, steps[-1])):
        into[steps[-1]] = value


def _keys_of(name: str) -> list[str]:
    """Split a dotted attribute name into keys, outermost sequence first. Empty if it names no attribute."""
    tags = [
        int(one, 16) if re.fullmatch("[0-9a-f]{8}", one) else _tags_by_keyword().get(one)
        for one in name.strip().lower().split(".", MAX_NESTING)
    ]
    steps = [key_of(tag) for tag in tags if tag is not None]
    return steps if len(steps) == len(tags) and all(vr_of(key) == "SQ" for key in steps[:-1]) else []


@cache
def _tags_by_keyword() -> dict[str, int]:
    """Map lower-case keywords to tags. Case is ignored, since skipping `PatientId` would return every patient."""
    return {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}
