"""Normal forms of names, dates and times: what matching compares and the index sorts by."""

import re
import unicodedata
from functools import cache

_DATE = re.compile(r"(\d{4})[./-]?(\d{2})[./-]?(\d{2})", re.ASCII)
_TIME = re.compile(r"(\d{2})(?::?(\d{2})(?::?(\d{2})(?:[.,](\d{0,6})\d*)?)?)?", re.ASCII)
_DATE_TIME = re.compile(r"(\d{4}(?:\d{2}){0,5})(?:\.(\d{0,6}))?(?:[+-](?:0\d|1[0-4])[0-5]\d)?", re.ASCII)
_EARLIEST = "00000101" + "0" * 12
MOMENT_DIGITS = {"DA": 8, "TM": 12, "DT": 20}


def moment(text: str, vr: str, *, latest: bool = False) -> str | None:
    """A date or time as a fixed number of digits, or None. Missing digits give the period's start, or its end.

    ACR-NEMA's `1987.08.02` and `11:23:17` are understood. A time zone offset is ignored.
    """
    if not (match := {"DA": _DATE, "TM": _TIME, "DT": _DATE_TIME}[vr].fullmatch(text)):
        return None
    digits = "".join(match.groups(""))
    if latest:
        return digits.ljust(MOMENT_DIGITS[vr], "9")
    return digits + _EARLIEST[len(digits) :] if vr == "DT" else digits.ljust(MOMENT_DIGITS[vr], "0")


def name_groups(name: str) -> list[str]:
    """A person name's alphabetic, ideographic and phonetic groups, without empty trailing parts (PS3.5 6.2.1)."""
    groups = unicodedata.normalize("NFC", name).split("=")
    trimmed = ["^".join(part.strip() for part in group.split("^")).rstrip("^") for group in groups]
    while len(trimmed) > 1 and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def fold_letters(text: str) -> str:
    """Drop case, one character for one, so that `?` still counts right."""
    if text.isascii():
        return text.lower()
    return "".join("i" if c == "ı" else folded if len(folded := c.casefold()) == 1 else c.lower()[0] for c in text)


def fold(text: str) -> str:
    """Drop case in full: `ß` and `SS` become the same."""
    return fold_letters(text).casefold()


def spellings(character: str) -> set[str]:
    """Return every character that `fold_letters` makes the same as this one."""
    folded = fold_letters(character)
    return {character, folded, *_cased_letters().get(folded, "")}


@cache
def _cased_letters() -> dict[str, str]:
    """Map each folded letter to the others that fold to it. Unicode has cases in its first two planes only."""
    letters: dict[str, str] = {}
    for one in map(chr, range(0x20000)):
        if (one.lower() != one or one.upper() != one) and (folded := fold_letters(one)) != one:
            letters[folded] = letters.get(folded, "") + one
    return letters
