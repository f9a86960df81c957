"""Read the objects of a schedule in JSON: data sets in the DICOM JSON model (PS3.18 F.2), or names with values."""

import json
import re
from collections.abc import Iterator
from typing import Any

from appliance.archive.workflow.entries import STEPS
from appliance.encoding.dataset.attributes import Attributes, key_of
from appliance.errors import ApplianceError

JsonObject = dict[str, Any]

_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_DEEPEST = 16


def is_json(text: str) -> bool:
    """Whether the text begins as JSON does. A comment before that is passed over here, so that the error names it."""
    return re.match(r'\s*((//|#|/\*).*\n\s*)?((\[\s*)?\{\s*["}]|\[\s*\]\s*$)', text) is not None


def objects(text: str) -> list[JsonObject]:
    """Return the objects of a list, or those that follow one another. Numbers stay as they are written."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_without_repeats)
    found, position = [], 0
    while start := re.compile(r"\S").search(text, position):
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise ApplianceError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        except RecursionError:
            raise ApplianceError("it is nested too deeply") from None
        found += value if isinstance(value, list) else [value]
    if not all(isinstance(one, dict) for one in found):
        raise ApplianceError("it is not a list of objects, one for each appointment")
    return found


def is_data_set(found: JsonObject) -> bool:
    return bool(found) and all(re.fullmatch("[0-9A-Fa-f]{8}", key) and isinstance(found[key], dict) for key in found)


def data_set_of(found: JsonObject, depth: int = 0) -> Attributes:
    if not is_data_set(found) or depth > _DEEPEST:
        raise ApplianceError("it is not in the DICOM JSON model throughout")
    data_set: Attributes = {}
    for tag, element in found.items():
        values = element.get("Value") or []
        values = values if isinstance(values, list) else [values]
        if element.get("vr") != "SQ":
            data_set[key_of(int(tag, 16))] = "\\".join(map(_text, values))
        elif all(isinstance(item, dict) for item in values):
            data_set[key_of(int(tag, 16))] = [data_set_of(item, depth + 1) for item in values if item]
        else:
            raise ApplianceError(f"an item of the sequence {tag} is not an object")
    return data_set


def rows_of(found: JsonObject) -> list[dict[str, str]]:
    """Flatten an object to cells by heading: one row, or one for each of its scheduled steps."""
    steps = found.get(STEPS)
    each = [found | {STEPS: step} for step in steps] if isinstance(steps, list) and steps else [found]
    return [dict(_cells("", one, 0)) for one in each]


def _cells(heading: str, value: object, depth: int) -> Iterator[tuple[str, str]]:
    if depth > _DEEPEST:
        raise ApplianceError("it is nested too deeply")
    if isinstance(value, dict) and not value.keys() & _NAME_GROUPS:
        for name, inner in value.items():
            yield from _cells(f"{heading}.{name}" if heading else name, inner, depth + 1)
    elif isinstance(value, list) and any(isinstance(one, dict | list) for one in value):
        for at, inner in enumerate(value):
            yield from _cells(f"{heading}[{at}]" if at else heading, inner, depth + 1)
    else:
        yield heading, "\\".join(map(_text, value)) if isinstance(value, list) else _text(value)


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "=".join(str(value.get(group) or "") for group in _NAME_GROUPS).rstrip("=")
    return "" if value is None else str(value)


def _without_repeats(pairs: list[tuple[str, Any]]) -> JsonObject:
    found: JsonObject = {}
    for name, value in pairs:
        if found.setdefault(name, value) != value:
            raise ApplianceError(f"an object has two values for '{name[:64]}'")
    return found
