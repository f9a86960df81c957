"""Write text with the code extensions of ISO 2022 (PS3.5 6.1.2.5). A set is named by its number in the ISO-IR register.

pydicom reads such text for us. Its writer does not return to the first set before a delimiter, and cannot put a space
between katakana.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

_ASCII, _ROMAJI = b"\x1b(B", b"\x1b(J"
_KATAKANA = 13
JAPANESE = (87, _KATAKANA, 159)


@dataclass(frozen=True)
class _Set:
    codec: str
    escape: bytes
    width: int = 1  # Bytes to a character.
    is_g0: bool = False  # It takes the place of ASCII. The others take the bytes from A0 up.


# PS3.3 tables C.12-3 and C.12-4. Of two sets that both have a character, the earlier is its home.
_SETS = {
    100: _Set("iso8859_1", b"\x1b-A"),
    101: _Set("iso8859_2", b"\x1b-B"),
    148: _Set("iso8859_9", b"\x1b-M"),
    109: _Set("iso8859_3", b"\x1b-C"),
    110: _Set("iso8859_4", b"\x1b-D"),
    144: _Set("iso8859_5", b"\x1b-L"),
    127: _Set("iso8859_6", b"\x1b-G"),
    126: _Set("iso8859_7", b"\x1b-F"),
    138: _Set("iso8859_8", b"\x1b-H"),
    166: _Set("tis_620", b"\x1b-T"),
    203: _Set("iso8859_15", b"\x1b-b"),
    _KATAKANA: _Set("shift_jis", b"\x1b)I"),
    87: _Set("iso2022_jp", b"\x1b$B", 2, is_g0=True),
    159: _Set("iso2022_jp_2", b"\x1b$(D", 2, is_g0=True),
    149: _Set("euc_kr", b"\x1b$)C", 2),
    58: _Set("gb2312", b"\x1b$)A", 2),
}
ALL = tuple(_SETS)


def numbers_of(term: str) -> tuple[int, ...]:
    """Return the sets that a value of Specific Character Set names, or none if it allows no code extension."""
    found = [re.fullmatch(r"ISO(?:_| 2022 )IR (\d+)", one or "ISO_IR 6") for one in term.split("\\")]
    numbers = tuple(int(match[1]) for match in found if match)
    return numbers if all(number == 6 or number in _SETS for number in numbers) else ()


def lacking(text: str, numbers: Sequence[int]) -> set[str]:
    """Return the text's characters that none of these sets has."""
    return {c for c in set(text) if not c.isascii() and not any(_code(c, number) for number in numbers)}


def best_for(characters: set[str], choices: Sequence[int]) -> int | None:
    """Return the set that has the most of these characters, one of single bytes if any helps; None if none does."""
    counts = {number: sum(bool(_code(c, number)) for c in characters) for number in choices}
    return min(filter(counts.get, choices), key=lambda number: (_SETS[number].width, -counts[number]), default=None)


def encode(text: str, numbers: Sequence[int]) -> bytes:
    """Write text in these sets, of which the first is active at the start. What none has becomes `?`."""
    # Each delimiter returns to the first set, so each part brings its own escapes.
    return b"".join(_encode_part(part, numbers) for part in re.split(r"([\^=\\\r\n\t\f])", text))


def with_each_escape(data: bytes, numbers: Sequence[int]) -> bytes:
    """Return text with an escape sequence before each run of upper bytes, for a reader that keeps one set at a time.

    Two sets are active at once, so katakana needs no escape of its own after kanji, and equipment sends none.
    """
    first = _SETS[numbers[0]].escape if numbers and numbers[0] in _SETS else b""
    result, lower, upper, last = bytearray(), b"", first, first  # `lower` is empty for ASCII.
    for run in re.findall(rb"\x1b\$?[-()]?[@-~]?|[\x80-\xff]+|[^\x1b\x80-\xff]+", data):
        if run.startswith(b"\x1b"):
            is_upper = run[-2:-1] in (b")", b"-")
            lower, upper, last = run if b"$" in run and not is_upper else b"", run if is_upper else upper, run
        elif (needed := lower if run.isascii() else upper) not in (b"", last):
            result += (last := needed)
        elif not lower and re.search(rb"[\\\r\n\t\f]", run):
            upper = first
        result += run
    return bytes(result)


def _encode_part(part: str, numbers: Sequence[int]) -> bytes:
    first = numbers[0]
    data, upper = bytearray(), first  # `upper` is the set that a reader takes the bytes from A0 up to be in.
    for number, run in groupby(part, lambda c: next((one for one in numbers if _code(c, one)), 0)):
        if not number:
            data += "".join(run).encode("ascii", "replace")
            continue
        codes = b"".join(_code(c, number) for c in run)
        if _SETS[number].is_g0:
            data += _SETS[number].escape + codes + (_ROMAJI if first == _KATAKANA else _ASCII)
            # Readers that keep one set at a time, as pydicom does, now need the upper one named again.
            upper = upper if upper == first == _KATAKANA else 0
        else:
            data += (b"" if number == upper else _SETS[number].escape) + codes
            upper = number
    return bytes(data) + (_SETS[first].escape if upper != first and first in _SETS else b"")


@lru_cache(maxsize=8192)
def _code(character: str, number: int) -> bytes:
    """Return the bytes of a character beyond ASCII in one set, or none if the set lacks it."""
    if (one := _SETS.get(number)) and not character.isascii():
        with suppress(UnicodeError):
            code = character.encode(one.codec)
            if one.is_g0:
                code = code.removeprefix(one.escape).removesuffix(_ASCII)
            if len(code) == one.width and (one.is_g0 or not code.isascii()):
                return code
    return b""
