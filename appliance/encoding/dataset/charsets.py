"""Decode and encode text by its Specific Character Set.

Whatever is declared is read as well as can be, and only what reads back the same is written.
"""

import codecs
import encodings
import pkgutil
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache

from pydicom import charset

from appliance.encoding.dataset import code_extensions

LATIN_1, UTF_8 = "ISO_IR 100", "ISO_IR 192"
_DEFAULT = charset.default_encoding
# Latin-9 entered the standard after pydicom's tables were made.
_CODECS = {**charset.python_encoding, "ISO_IR 203": "iso8859_15", "ISO 2022 IR 203": "iso8859_15"}
charset.CODES_TO_ENCODINGS.setdefault(b"\x1b-b", "iso8859_15")

_ESCAPABLE = list(dict.fromkeys(charset.CODES_TO_ENCODINGS.values()))
_FIRST_CJK = "\u2e80"
_GB2312_ESCAPE = "\x1b$)A"
# Multi-byte sets that exist only as code extensions: without an escape, text is in the default repertoire.
_EXTENSION_ONLY = ("ISO 2022 IR 87", "ISO 2022 IR 159", "ISO 2022 IR 149", "ISO 2022 IR 58")
_NOT_STANDARD = ("ISO 2022 GBK", "ISO 2022 58")
TERMS = tuple(term for term in _CODECS if term and term not in _NOT_STANDARD)


def _squeeze(term: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", term.upper())


_TERM_BY_SPELLING = {_squeeze(term): term for term in _CODECS}


@dataclass(frozen=True)
class CharacterSet:
    term: str  # The standard's spelling; empty for the default repertoire, or if DICOM has no term for it.
    codecs: tuple[str, ...]

    def decode(self, value: bytes, vr: str = "LO", *, is_identity: bool = False) -> str:
        """Read text. Corrections find their instances by names and identities, so how those read must never change."""
        if b"\x1b" in value:
            if vr != "PN" and not is_identity:
                value = code_extensions.with_each_escape(value, code_extensions.numbers_of(self.term))
            # An escape sequence says which set follows, whether or not that was declared.
            delimiters = set(b"^=\\" if vr == "PN" else b"\r\n\t\f" + (b"" if vr in ("LT", "ST", "UT") else b"\\"))
            return charset.decode_bytes(value, [*self.codecs, *_ESCAPABLE], delimiters).replace(_GB2312_ESCAPE, "")
        if value.isascii():
            return value.decode("ascii")
        # Senders leave out escapes and declarations. UTF-8 is seldom valid by accident; Latin-1 loses no byte.
        for codec in (*(codec for codec in self.codecs if codec != _DEFAULT), "utf-8"):
            try:
                return value.decode(codec)
            except UnicodeError:
                continue
        return value.decode("latin-1")

    def encode(self, text: str) -> bytes:
        """Write text, with `?` for what the set cannot hold."""
        if text.isascii():
            return text.encode("ascii")
        if self.term and (numbers := code_extensions.numbers_of(self.term)):
            return code_extensions.encode(text, numbers)
        return text.encode(self.codecs[0], "replace")

    def can_hold(self, text: str) -> bool:
        if self.codecs == (_DEFAULT,):
            return text.isascii()
        return self.decode(self.encode(text)) == text


DEFAULT = CharacterSet("", (_DEFAULT,))


@lru_cache(maxsize=256)
def named(declared: str) -> CharacterSet:
    """Return the character set for a declared value, however spelt, or for a code page name; else the default."""
    terms = [_TERM_BY_SPELLING.get(_squeeze(term)) for term in declared.split("\\")]
    known = [term for term in terms if term is not None]
    if not any(known):
        codec = _code_page(declared.strip())
        return CharacterSet("", (codec,)) if codec else DEFAULT
    if known[0] in _EXTENSION_ONLY:
        known.insert(0, "")
    stand_alone = [term for term in known if term in charset.STAND_ALONE_ENCODINGS]
    if stand_alone:
        known = stand_alone[:1]
    elif len(known) > 1:
        known = [term.replace("ISO_IR", "ISO 2022 IR") for term in known]
    term = "" if any(term in _NOT_STANDARD for term in known) else "\\".join(known)
    return CharacterSet(term, tuple(_CODECS[term] for term in known))


def for_answer(texts: Iterable[str], asked_in: CharacterSet, site: str = "") -> CharacterSet:
    """Choose a character set that can hold the texts.

    The caller's own set comes first, then the one that `site` names, then Latin-1, which old equipment knows, then
    UTF-8. A Japanese set is extended by the other Japanese ones, and GBK to GB18030: their readers may know no UTF-8.
    """
    beyond_ascii = [text for text in texts if not text.isascii()]
    if not beyond_ascii:
        return asked_in if asked_in.term else DEFAULT
    for candidate in (asked_in, named(site), named(LATIN_1)):
        if candidate.term and all(map(candidate.can_hold, beyond_ascii)):
            return candidate
        if wider := _wider_in_its_language(candidate, beyond_ascii):
            return wider
    return named(UTF_8)


def extended(
    base: CharacterSet, texts: Sequence[str], choices: Sequence[int] = code_extensions.ALL
) -> CharacterSet | None:
    """Return a set that holds the texts, and in which all that was written in `base` reads the same; else None.

    It is `base` with code extensions from among `choices`, or the set of which `base` is a part.
    """
    if base.term and (numbers := list(code_extensions.numbers_of(base.term))):
        while lacking := code_extensions.lacking("".join(texts), numbers):
            if not (best := code_extensions.best_for(lacking, choices)):
                return None
            numbers.append(best)
            base = named("\\".join("" if number == 6 else f"ISO 2022 IR {number}" for number in numbers))
    elif base.term == "GBK" and not all(map(base.can_hold, texts)):
        base = named("GB18030")
    return base if base.term and all(map(base.can_hold, texts)) else None


def _wider_in_its_language(base: CharacterSet, texts: Sequence[str]) -> CharacterSet | None:
    if base.term == "GBK":
        return extended(base, texts)
    numbers = code_extensions.numbers_of(base.term)
    if set(numbers).isdisjoint(code_extensions.JAPANESE):
        return None
    # JIS X 0212 has accented Latin letters too, but a name with those is better served by a set that is widely read.
    is_japanese = all(c >= _FIRST_CJK for c in code_extensions.lacking("".join(texts), numbers))
    return extended(base, texts, code_extensions.JAPANESE) if is_japanese else None


def readings(value: bytes) -> set[str]:
    """What these bytes read as in each character set that a station's option can name."""
    found = set()
    for codec in _every_code_page():
        with suppress(UnicodeError):
            found.add(value.decode(codec))
    return found


@cache
def _every_code_page() -> frozenset[str]:
    names = {*_CODECS.values(), *(module.name for module in pkgutil.iter_modules(encodings.__path__))}
    return frozenset(filter(None, map(_code_page, names)))


def _code_page(name: str) -> str | None:
    """Python's codec of that name, if it is a character set that extends ASCII."""
    try:
        codec = codecs.lookup(name).name
    except (LookupError, ValueError):
        return None
    families = (
        r"utf-8|cp(12[45]\d|437|85\d|86\d|874|9\d\d)|iso8859-\d+|koi8-.|mac-.*|shift_jis|euc_..|big5|gb\w+|tis-620"
    )
    return codec if re.fullmatch(families, codec) else None
