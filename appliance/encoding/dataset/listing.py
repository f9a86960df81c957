"""List a data set line by line, for a person to read. Bulk data is measured and never loaded."""

from collections.abc import Iterator
from dataclasses import dataclass

from pydicom.datadict import dictionary_description
from pydicom.uid import UID_dictionary

from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import BINARY_VRS, Attributes, Decoder, key_of, text_of
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.elements import Element, Walker, format_tag, standard_vr
from appliance.encoding.dataset.source import MalformedError, Source
from appliance.encoding.dataset.syntaxes import layout_of

MAX_VALUE_BYTES = 16 * 1024


@dataclass(frozen=True)
class Line:
    depth: int  # An item is one deeper than its sequence, and its elements one more.
    tag: str  # Empty for an item.
    name: str
    vr: str = ""
    value: str = ""
    remark: str = ""  # What a UID stands for, or the size of a value that is left out.


def lines(source: Source, syntax: str, charset_override: str | None) -> Iterator[Line]:
    walker, override = Walker(source), charsets.named(charset_override) if charset_override else None
    try:
        yield from _lines(walker, walker.data_set(layout_of(syntax)), override, override or charsets.DEFAULT)
    except MalformedError as error:
        yield Line(0, "", "The rest cannot be read", remark=str(error))


def _lines(
    walker: Walker, elements: Iterator[Element], override: CharacterSet | None, outer: CharacterSet
) -> Iterator[Line]:
    decoder = Decoder(walker, 2 * MAX_VALUE_BYTES, override)
    decoder.charset = outer
    for element in elements:
        vr = element.vr if element.vr not in ("", "UN") else standard_vr(element.tag)[:2]
        head = (2 * element.depth, format_tag(element.tag), _name(element.tag))
        if element.is_encapsulated:
            yield Line(*head, vr, remark="compressed")
        elif element.is_sequence or vr == "SQ":
            yield Line(*head, "SQ")
            try:
                for number, (_, inner) in enumerate(walker.items(element), 1):
                    yield Line(head[0] + 1, "", f"Item {number}")
                    yield from _lines(walker, inner, override, decoder.charset)
            except MalformedError as error:
                walker.recover(element, error)
                yield Line(head[0] + 1, "", "The rest of this sequence cannot be read", remark=str(error))
        elif vr in BINARY_VRS or element.length > MAX_VALUE_BYTES:
            yield Line(*head, vr, remark=f"{element.length:,} bytes")
        else:
            taken: Attributes = {}
            decoder.take(element, taken)
            value = text_of(taken, key_of(element.tag))
            yield Line(*head, vr, value, UID_dictionary[value][0] if value in UID_dictionary else "")


def _name(tag: int) -> str:
    if tag & 0x10000:
        return "Private Creator" if standard_vr(tag) == "LO" else "Private"
    try:
        return dictionary_description(tag)
    except KeyError:
        return "Unknown" if tag & 0xFFFF else "Group Length"
