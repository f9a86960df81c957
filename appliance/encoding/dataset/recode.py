"""Rewrite a data set in a character set that can hold new text too, so that all its old text still reads the same."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import SPECIFIC_CHARACTER_SET
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.elements import Element, Walker, standard_vr
from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.syntaxes import Layout
from appliance.encoding.dataset.transcode import NewValue, transcode

MAX_VALUE_BYTES = 64 << 20

_TEXT_VRS = frozenset({"SH", "LO", "ST", "LT", "UC", "UT", "PN"})
_ITEM_TAG = b"\xfe\xff\x00\xe0"
_NOT_IN_TEXT = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f\x7f]")
_LONGEST_SHORT_NUMBER = 4


@dataclass(frozen=True)
class _Text:
    """A value that goes beyond ASCII."""

    item: int  # Where its data set or item starts.
    tag: int
    vr: str  # UN for a private or unknown element that came without one, and so may be no text at all.
    data: bytes

    def read(self, charset: CharacterSet) -> str:
        return charset.decode(self.data, self.vr).rstrip(" \0")


def recode(
    opener: Callable[[], Source],
    layout: Layout,
    old: CharacterSet,
    more: Sequence[str],
    site: str,
    target: BinaryIO,
    tick: Callable[[], None],
) -> CharacterSet:
    """Write the data set to `target` in a character set that also holds `more`, and return that set.

    `old` is the set that it is in, whatever it declares. `site` is as for `charsets.for_answer`.
    """
    walker = Walker(opener())
    found = list(_texts(walker, 0, walker.data_set(layout)))
    untyped = [one for one in found if one.vr == "UN"]
    changed = [one for one in found if one.vr != "UN"]
    texts = [*more, *(one.read(old) for one in changed)]
    # What has no VR cannot safely be rewritten, so its bytes have to stay valid.
    if not (new := charsets.extended(_presumed(old, untyped), texts) if untyped else None):
        words = [one for one in untyped if _is_words(one, old)]
        new = charsets.for_answer([*texts, *(one.read(old) for one in words)], old, site)
        changed += words
    edits: dict[int, dict[int, NewValue | None]] = {0: {SPECIFIC_CHARACTER_SET: _value("CS", new.term.encode())}}
    for one in changed:
        edits.setdefault(one.item, {})[one.tag] = _value(one.vr, new.encode(one.read(old)))
    transcode(opener(), layout, target, layout, keep_encapsulated=True, edits=edits, tick=tick)
    return new


def _value(vr: str, data: bytes) -> NewValue:
    data += b" " * (len(data) % 2)
    return NewValue(vr, len(data), [data])


def _presumed(old: CharacterSet, untyped: list[_Text]) -> CharacterSet:
    """Return the set that these values are in: `old`, or if nothing is declared, the one that we read them in."""
    if old.codecs != charsets.DEFAULT.codecs:
        return old
    is_utf_8 = any(one.read(old).encode() == one.data.rstrip(b" \0") and _is_words(one, old) for one in untyped)
    return charsets.named(charsets.UTF_8 if is_utf_8 else charsets.LATIN_1)


def _is_words(value: _Text, charset: CharacterSet) -> bool:
    """Tell whether a value without a VR is surely text: words and punctuation, which binary numbers do not make."""
    words = re.split(r"[-\s\d^=\\.,;:/()'%+_]+", value.read(charset))
    return len(value.data) > _LONGEST_SHORT_NUMBER and all(
        word.isalpha() and word in (word.lower(), word.upper(), word.capitalize()) for word in words if word
    )


def _texts(walker: Walker, start: int, elements: Iterator[Element]) -> Iterator[_Text]:
    """Yield each value that is or may hold text beyond ASCII. An item with a character set of its own is left alone."""
    for element in elements:
        vr = element.vr if element.vr not in ("", "UN") else standard_vr(element.tag)
        if element.tag == SPECIFIC_CHARACTER_SET and start:
            for _ in elements:
                pass
        elif element.is_sequence:
            for item, nested in walker.items(element):
                yield from _texts(walker, item.start, nested)
        elif (vr in _TEXT_VRS or vr in ("UN", "SQ")) and element.length <= MAX_VALUE_BYTES:
            data = walker.source.read(element.length)
            if _goes_beyond_ascii(data) if vr in _TEXT_VRS else _may_hold_text(data):
                yield _Text(start, element.tag, vr if vr in _TEXT_VRS else "UN", data)


def _goes_beyond_ascii(data: bytes) -> bool:
    return not data.isascii() or b"\x1b" in data


def _may_hold_text(data: bytes) -> bool:
    """Tell whether a value without a VR may be text beyond ASCII, or a sequence with such text in it."""
    if data.startswith(_ITEM_TAG):
        return _goes_beyond_ascii(re.sub(rb"\xfe\xff[\x00\x0d\xdd]\xe0(\xff{4})?", b"", data))
    return _goes_beyond_ascii(data) and not _NOT_IN_TEXT.search(data.rstrip(b"\0"))
