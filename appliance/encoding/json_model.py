"""Convert data sets to the DICOM JSON model (PS3.18 annex F), and read the bulk data that the model leaves out.

No value, however malformed, makes the conversion fail.
"""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import (
    BINARY_VRS,
    NUMBER_FORMATS,
    SPECIFIC_CHARACTER_SET,
    UNSPLIT_VRS,
    Attributes,
    decode_value,
    tag_of,
    vr_of,
)
from appliance.encoding.dataset.byte_order import swapped
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.elements import Element, Walker
from appliance.encoding.dataset.scan import PIXEL_TAGS
from appliance.encoding.dataset.source import MalformedError, Source
from appliance.encoding.dataset.syntaxes import layout_of
from appliance.encoding.dataset.transcode import PIXEL_REPRESENTATION, implied_vr

Model: TypeAlias = dict[str, dict[str, Any]]

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
UTF_8 = "ISO_IR 192"
MAX_INLINE_BINARY_BYTES = 1024
MAX_INLINE_TEXT_BYTES = 16 * 1024**2

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}  # JSON has no such numbers.


def of_attributes(attributes: Attributes, private_vrs: Mapping[str, str] | None = None) -> Model:
    model = {}
    for tag, key in sorted((tag_of(key), key) for key in attributes):
        if isinstance(value := attributes[key], str):
            model[f"{tag:08X}"] = _attribute((private_vrs or {}).get(key) or vr_of(key), value)
        else:
            model[f"{tag:08X}"] = _sequence([of_attributes(item) for item in value])
    return model


def of_data_set(source: Source, syntax: str, charset_override: str | None, bulk_url: str) -> Model:
    """Read a data set into the JSON model, with URLs in place of bulk values.

    Each URL is `bulk_url` followed by the tag, or by `TAG/ITEM/TAG`. Items count from 1.
    """
    walker, override = Walker(source), charsets.named(charset_override) if charset_override else None
    elements = walker.data_set(layout_of(syntax))
    return _Reader(walker, override).read(elements, bulk_url, override or charsets.DEFAULT, signed=False)


def find_bulk(walker: Walker, elements: Iterator[Element], path: Sequence[str]) -> Element | None:
    """Find the element that the path of a bulk data URL names, and leave the walker at its value."""
    element = next((one for one in elements if f"{one.tag:08X}" == path[0].upper()), None)
    if not element or (_vr(element, signed=False) == "SQ") != (len(path) > 2):
        return None
    if len(path) <= 2:
        return element if len(path) == 1 else None
    for number, (_, nested) in enumerate(walker.items(element), 1):
        if str(number) == path[1]:
            return find_bulk(walker, nested, path[2:])
        for _ in nested:
            pass
    return None


def bulk_chunks(source: Source, element: Element) -> Iterator[bytes]:
    """Yield the element's value in chunks, in little-endian byte order."""
    for chunk in source.chunks(element.length):
        yield chunk if element.layout.little_endian else swapped(chunk, element.vr)


@dataclass(frozen=True)
class _Reader:
    walker: Walker
    override: CharacterSet | None

    def read(self, elements: Iterator[Element], url: str, charset: CharacterSet, signed: bool) -> Model:
        model: Model = {}
        for element in elements:
            key, vr = f"{element.tag:08X}", _vr(element, signed)
            if key in model or not element.tag & 0xFFFF or element.tag >> 16 <= 2:
                continue
            if vr == "SQ":
                model[key] = _sequence(self._items(element, f"{url}/{key}", charset, signed))
            elif _is_bulk(element, vr):
                model[key] = {"vr": vr, "BulkDataURI": f"{url}/{key}"}
            else:
                text = decode_value(b"".join(bulk_chunks(self.walker.source, element)), vr, True, charset)
                if element.tag == SPECIFIC_CHARACTER_SET:
                    charset, text = self.override or charsets.named(text[:256]), UTF_8
                elif element.tag == PIXEL_REPRESENTATION:
                    signed = text == "1"
                model[key] = _attribute(vr, text)
        return dict(sorted(model.items()))

    def _items(self, sequence: Element, url: str, charset: CharacterSet, signed: bool) -> list[Model]:
        items: list[Model] = []
        try:
            for _, elements in self.walker.items(sequence):
                items.append(self.read(elements, f"{url}/{len(items) + 1}", charset, signed))
        except MalformedError as error:
            self.walker.recover(sequence, error)
        return items


def _vr(element: Element, signed: bool) -> str:
    if element.is_sequence or element.is_encapsulated:
        return "SQ" if element.is_sequence else "OB"
    return implied_vr(element.tag, signed) if element.vr in ("", "UN") else element.vr


def _is_bulk(element: Element, vr: str) -> bool:
    if element.tag in PIXEL_TAGS:
        return element.length > 0
    return element.length > (MAX_INLINE_BINARY_BYTES if vr in BINARY_VRS else MAX_INLINE_TEXT_BYTES)


def _sequence(items: list[Model]) -> dict[str, Any]:
    return {"vr": "SQ", "Value": items} if items else {"vr": "SQ"}


def _attribute(vr: str, text: str) -> dict[str, Any]:
    if not text or vr == "SQ":
        return {"vr": vr}
    if vr in BINARY_VRS:
        return {"vr": vr, "InlineBinary": base64.b64encode(text.encode("latin-1", "replace")).decode()}
    parts = [text] if vr in UNSPLIT_VRS else text.split("\\")
    values = _tags(parts) if vr == "AT" else [_value(vr, part) for part in parts]
    return {"vr": vr, "Value": values} if any(value is not None for value in values) else {"vr": vr}


def _tags(halves: list[str]) -> list[Any]:
    with suppress(ValueError):
        return [f"{int(group):04X}{int(number):04X}" for group, number in zip(halves[::2], halves[1::2], strict=True)]
    return []


def _value(vr: str, text: str) -> Any:
    if vr == "PN":
        return {name: group for name, group in zip(NAME_GROUPS, text.split("=", 2), strict=False) if group} or None
    if vr in ("FL", "FD") and text in _NOT_FINITE:
        return _NOT_FINITE[text]
    return _number(text, vr) if vr in ("IS", "DS") or vr in NUMBER_FORMATS else text or None


def _number(text: str, vr: str) -> float | None:
    """Parse a number, or return None (an empty value), since readers fail on text in the place of a number."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    with suppress(ValueError):
        return int(text)
    return int(number) if number.is_integer() and vr not in ("DS", "FL", "FD") else number
