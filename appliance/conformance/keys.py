"""The statement's tables of attributes and character sets."""

from collections.abc import Iterator

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level, indexed_keys
from appliance.archive.search.computed import ARM_CREATOR, COMPUTED, EA_CREATOR, PRIVATE
from appliance.conformance.contexts import name_of
from appliance.conformance.document import Table
from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import Attributes, items_of, tag_of, vr_of
from appliance.jobs.kinds import poll
from appliance.services.models import SERVICES
from appliance.settings.values import Settings
from appliance.wire.dimse import Operation

_PRIVATE_VALUES = {
    (ARM_CREATOR, 0x10): "`DISK`, or `DLT` for what is only on a volume added with `--tape`",
    (ARM_CREATOR, 0x20): "`ONLINE`, `NEARLINE` or `OFFLINE`",
    (ARM_CREATOR, 0x40): "Size in MiB",
    (ARM_CREATOR, 0x50): "Seconds to read it from its volumes, at the rates that they have shown; 0 online, -1 offline",
    (EA_CREATOR, 0x02): "The study's row in the index. `reindex` can change it",
    (EA_CREATOR, 0x03): "The series' row. `reindex` can change it",
    (EA_CREATOR, 0x04): "The instance's row",
    (EA_CREATOR, 0x12): (
        "The highest that applies: 1 online, 2 the gate is closed, so that nothing can be stored, 3 "
        "its study is pinned, 4 on a volume, 5 not online"
    ),
    (EA_CREATOR, 0x13): "When it was stored",
    (EA_CREATOR, 0x14): "When the study last arrived or was retrieved",
    (EA_CREATOR, 0x16): "Size in bytes",
    (EA_CREATOR, 0x17): "Its volume",
    (EA_CREATOR, 0x1E): "Its sender's AE title",
    (EA_CREATOR, 0x21): "Its version, from 1",
    (EA_CREATOR, 0x23): "Its path in the partition, or `VOLUME:PATH`",
}
# By the last word of the defined term.
_REPERTOIRES = {
    "6": "Default",
    "100": "Latin-1",
    "101": "Latin-2",
    "109": "Latin-3",
    "110": "Latin-4",
    "148": "Latin-5",
    "203": "Latin-9",
    "144": "Cyrillic",
    "127": "Arabic",
    "126": "Greek",
    "138": "Hebrew",
    "166": "Thai",
    "13": "Japanese",
    "87": "Japanese",
    "159": "Japanese",
    "149": "Korean",
    "58": "Chinese",
    "GBK": "Chinese",
    "GB18030": "Chinese",
    "192": "Unicode in UTF-8",
}


def models() -> Table:
    return [
        {"Model": name_of(uid).removesuffix(" - FIND"), "Levels": ", ".join(level.name for level in service.levels)}
        for uid, service in SERVICES.items()
        if service.levels and service.operation is Operation.C_FIND
    ]


def query_keys(settings: Settings) -> Table:
    stored = dict(indexed_keys(settings.extra_query_keys).by_level)
    stored[Level.STUDY] -= stored[Level.PATIENT]  # The text says that a study has them too.
    return [
        {"Level": level.name, **_attribute(key), "Note": _note(key, level)}
        for level in Level
        for key in sorted(stored[level] | COMPUTED[level].keys(), key=tag_of)
    ]


def private_keys() -> Table:
    rows: Table = []
    for (creator, group, number), key in PRIVATE.items():
        if not any(row["Value"] == f"`{creator}`" for row in rows):
            rows.append({"Tag": f"({group:04X},00xx)", "VR": "LO", "Levels": "", "Value": f"`{creator}`"})
        levels, value = ", ".join(level.name for level in key.by_level), _PRIVATE_VALUES[creator, number]
        rows.append({"Tag": f"({group:04X},xx{number:02X})", "VR": key.vr, "Levels": levels, "Value": value})
    return rows


def worklist_keys() -> Table:
    def rows(keys: Attributes, depth: str = "") -> Iterator[dict[str, str]]:
        for key in sorted(keys, key=tag_of):
            yield _attribute(key) | {"Attribute": depth + key}
            for item in items_of(keys, key):
                yield from rows(item, f"{depth}> ")

    return list(rows(poll.QUERY))


def character_sets() -> Table:
    terms: dict[str, list[str]] = {name: [] for name in _REPERTOIRES.values()}
    for term in charsets.TERMS:
        terms[_REPERTOIRES[term.split()[-1]]].append(term)
    return [{"Repertoire": name, "Defined terms": ", ".join(found)} for name, found in terms.items()]


def _attribute(key: str) -> dict[str, str]:
    group, number = divmod(tag_of(key), 0x10000)
    return {"Attribute": key, "Tag": f"({group:04X},{number:04X})", "VR": vr_of(key)}


def _note(key: str, level: Level) -> str:
    return "unique" if key == UNIQUE_KEYS[level] else "computed" if key in COMPUTED[level] else ""
