"""Attributes as text, the form in which the index keeps them and queries ask for them.

A value is the element's text without padding, several values joined by backslashes, or a list of items. Numbers
become text too. Malformed values pass through unchanged. The key is the keyword, or for a private or unknown
element its tag in eight hexadecimal digits.
"""

import struct
import uuid
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import TypeAlias

from pydicom.datadict import DicomDictionary, keyword_dict

from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.elements import ITEM, UNDEFINED, Element, Walker, encode_header, standard_vr
from appliance.encoding.dataset.source import MalformedError, Source
from appliance.encoding.dataset.syntaxes import Layout

Attributes: TypeAlias = dict[str, "str | list[Attributes]"]

SPECIFIC_CHARACTER_SET = 0x00080005
UNSPLIT_VRS = frozenset({"LT", "ST", "UT", "UR"})  # A backslash in these is a character, not a separator.
BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})  # Kept as Latin-1, one character a byte.
NUMBER_FORMATS = {"US": "H", "SS": "h", "UL": "L", "SL": "l", "UV": "Q", "SV": "q", "FL": "f", "FD": "d", "AT": "H"}
_LEADING_SPACE_VRS = frozenset({"LT", "ST", "UT", "UC"})
MAX_MESSAGE_ELEMENTS = 200_000
# Where a scan under an override puts the patient's identity as the declared character set reads it. DICOM uses this
# sequence only within another, so it cannot clash with a top-level attribute.
AS_DECLARED = "ModifiedAttributesSequence"
_IDENTITY_TEXTS = ("PatientName", "PatientID", "IssuerOfPatientID")


@lru_cache(maxsize=8192)
def key_of(tag: int) -> str:
    entry = DicomDictionary.get(tag)
    return entry[4] if entry and entry[4] else f"{tag:08X}"


@lru_cache(maxsize=8192)
def tag_of(key: str) -> int:
    tag = keyword_dict.get(key)
    return int(key, 16) if tag is None else tag


def tags_of(keywords: str) -> frozenset[int]:
    return frozenset(map(tag_of, keywords.split()))


@lru_cache(maxsize=8192)
def vr_of(key: str) -> str:
    return standard_vr(tag_of(key))[:2]


def text_of(attributes: Attributes, key: str) -> str:
    value = attributes.get(key)
    return value if isinstance(value, str) else ""


def items_of(attributes: Attributes, key: str) -> list[Attributes]:
    value = attributes.get(key)
    return value if isinstance(value, list) else []


def new_uid() -> str:
    """Return a new UID, derived from a random UUID (PS3.5 B.2)."""
    return f"2.25.{uuid.uuid4().int}"


def integer_of(attributes: Attributes, key: str) -> int | None:
    try:
        return int(float(text_of(attributes, key).partition("\\")[0]))
    except (ValueError, OverflowError):
        return None


def texts(attributes: Attributes) -> Iterator[str]:
    for key, value in attributes.items():
        if not isinstance(value, str):
            for item in value:
                yield from texts(item)
        elif vr_of(key) not in BINARY_VRS or tag_of(key) & 0x10000:
            yield value


class Decoder:
    """Reads attributes off a walker. Past `budget_bytes` for one top-level element, the rest of it is left out."""

    def __init__(self, walker: Walker, budget_bytes: int, override: CharacterSet | None = None) -> None:
        self._walker = walker
        self._override = override
        self._budget_bytes = self._left_bytes = budget_bytes
        self.charset = override or charsets.DEFAULT
        self.overridden: dict[str, bytes] = {}  # The patient's identity, where the override decides how it reads.

    def take(self, element: Element, into: Attributes) -> None:
        """Add a top-level element, unless an earlier one had the same tag."""
        self._left_bytes = self._budget_bytes
        self.charset = self._take(element, into, self.charset, is_top_level=True)

    def take_plain(self, into: Attributes, tag: int, vr: str, value: bytes, little_endian: bool) -> None:
        """Add a top-level element whose value is already read, as `take` would. This serves as a walker's `Taker`."""
        if (key := key_of(tag)) not in into and len(value) + 8 <= self._budget_bytes:
            into[key] = text = decode_value(value, vr or vr_of(key), little_endian, self.charset, key)
            self._note_overridden(key, value)
            if tag == SPECIFIC_CHARACTER_SET:
                self.charset = self._declared(text)

    def _note_overridden(self, key: str, value: bytes) -> None:
        if self._override and key in _IDENTITY_TEXTS and not value.isascii():
            self.overridden[key] = value

    def _declared(self, text: str) -> CharacterSet:
        return self._override or charsets.named(text[:256])

    def _take(
        self, element: Element, into: Attributes, charset: CharacterSet, *, is_top_level: bool = False
    ) -> CharacterSet:
        key = key_of(element.tag)
        vr = element.vr if element.vr not in ("", "UN") else standard_vr(element.tag)[:2]
        self._left_bytes -= 8
        if key in into or element.is_encapsulated or self._left_bytes < 0:
            return charset
        if vr == "SQ" or element.length == UNDEFINED:
            into[key] = self._items(element, charset)
        elif element.length <= self._left_bytes:
            self._left_bytes -= element.length
            little_endian = element.layout.little_endian or element.vr == "UN"
            value = self._walker.source.read(element.length)
            into[key] = text = decode_value(value, vr, little_endian, charset, key)
            if is_top_level:
                self._note_overridden(key, value)
            if element.tag == SPECIFIC_CHARACTER_SET:
                return self._declared(text)
        return charset

    def _items(self, sequence: Element, outer: CharacterSet) -> list[Attributes]:
        items: list[Attributes] = []
        try:
            for _, elements in self._walker.items(sequence):
                item: Attributes = {}
                charset = outer
                self._left_bytes -= 8
                for element in elements:
                    charset = self._take(element, item, charset)
                item.pop("SpecificCharacterSet", None)
                if self._left_bytes >= 0:
                    items.append(item)
        except MalformedError as error:
            self._walker.recover(sequence, error)
        return items


class _AllButGroupLengths:
    """A container of every tag except the group lengths, which carry no information."""

    def __contains__(self, tag: object) -> bool:
        return isinstance(tag, int) and tag & 0xFFFF != 0


_ALL_BUT_GROUP_LENGTHS = _AllButGroupLengths()


def decode(data: bytes, layout: Layout, override: CharacterSet | None = None) -> tuple[Attributes, CharacterSet]:
    """Read a command set or an identifier, whole."""
    walker = Walker(Source(data), MAX_MESSAGE_ELEMENTS)
    decoder = Decoder(walker, 2 * len(data), override)
    attributes: Attributes = {}
    for element in walker.data_set(layout, _ALL_BUT_GROUP_LENGTHS, partial(decoder.take_plain, attributes)):
        if element.tag in _ALL_BUT_GROUP_LENGTHS:
            decoder.take(element, attributes)
    return attributes, decoder.charset


def encode(
    attributes: Attributes,
    layout: Layout,
    charset: CharacterSet = charsets.DEFAULT,
    private_vrs: Mapping[str, str] | None = None,
) -> bytes:
    parts: list[bytes] = []
    for key in sorted(attributes, key=tag_of):
        value = attributes[key]
        vr = private_vrs[key] if private_vrs and key in private_vrs else vr_of(key)
        if isinstance(value, str):
            data = b"" if vr == "SQ" else _encode_value(value, vr, layout, charset)
        else:
            items = (encode(item, layout, charset) for item in value)
            vr, data = "SQ", b"".join(encode_header(ITEM, "", len(item), layout) + item for item in items)
        parts += (encode_header(tag_of(key), vr, len(data), layout), data)
    return b"".join(parts)


def without_bulk(attributes: Attributes) -> Attributes:
    """The attributes, less the private and binary elements at any depth."""
    return {
        key: value if isinstance(value, str) else [without_bulk(item) for item in value]
        for key, value in attributes.items()
        if key in keyword_dict and vr_of(key) not in BINARY_VRS
    }


def decode_value(data: bytes, vr: str, little_endian: bool, charset: CharacterSet, key: str = "") -> str:
    if code := NUMBER_FORMATS.get(vr):
        order = "<" if little_endian else ">"
        numbers = struct.unpack_from(f"{order}{len(data) // struct.calcsize(order + code)}{code}", data)
        return "\\".join(f"{number:.9g}" if vr == "FL" else str(number) for number in numbers)
    if vr in BINARY_VRS:
        return data.decode("latin-1")
    text = charset.decode(data, vr, is_identity=key in _IDENTITY_TEXTS)
    if vr in _LEADING_SPACE_VRS:
        return text.rstrip(" \0")
    if "\\" not in text:
        return text.strip(" \0")
    return "\\".join(part.strip(" \0") for part in text.split("\\"))


def _encode_value(text: str, vr: str, layout: Layout, charset: CharacterSet) -> bytes:
    if code := NUMBER_FORMATS.get(vr):
        try:
            numbers = [float(part) if code in "fd" else int(part) for part in text.split("\\") if part]
            return struct.pack(f"{'<' if layout.little_endian else '>'}{len(numbers)}{code}", *numbers)
        except (ValueError, OverflowError, struct.error):
            return b""  # It was stored under another VR, and does not fit this one.
    data = text.encode("latin-1", "replace") if vr in BINARY_VRS else charset.encode(text)
    return data + (b"\0" if vr == "UI" or vr in BINARY_VRS else b" ") * (len(data) % 2)
