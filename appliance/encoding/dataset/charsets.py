"""Decode and encode text by its Specific Character Set.

Whatever is declared is read as well as can be, and only what reads back the same is written.
"""

import codecs
import encodings
import pkgutil
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache

from pydicom import charset

_DEFAULT = charset.default_encoding
# Latin-9 entered the standard after pydicom's tables were made.
_CODECS = {**charset.python_encoding, "ISO_IR 203": "iso8859_15", "ISO 2022 IR 203": "iso8859_15"}
charset.CODES_TO_ENCODINGS.setdefault(b"\x1b-b", "iso8859_15")
charset.ENCODINGS_TO_CODES.setdefault("iso8859_15", b"\x1b-b")

_ESCAPABLE = list(dict.fromkeys(charset.CODES_TO_ENCODINGS.values()))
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

    def decode(self, value: bytes, vr: str = "LO") -> str:
        if b"\x1b" in value:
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
        if text.isascii():
            return text.encode("ascii")
        # PS3.5 6.1.2.5.3: each delimiter returns to the first set, so each part brings its own escape.
        return b"".join(self._encode_part(part) for part in re.split(r"([\^=\\\r\n\t\f])", text))

    def _encode_part(self, part: str) -> bytes:
        if part.isascii():
            return part.encode("ascii")
        encoded = charset.encode_string(part, self.codecs)
        # pydicom leaves this set's escape to Python's codec, which writes none.
        if "iso_ir_58" in self.codecs and b"\x1b" not in encoded:
            return _GB2312_ESCAPE.encode() + encoded
        return encoded

    def can_hold(self, text: str) -> bool:
        if self.codecs[0] == _DEFAULT and re.search("[\x80-\xff]", text):
            return False  # pydicom would write Latin-1 here, undeclared.
        try:
            return self.decode(self.encode(text)) == text
        except UnicodeError:
            return False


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


def for_answer(texts: Iterable[str], asked_in: CharacterSet) -> CharacterSet:
    """Choose a character set that can hold the texts.

    The caller's own set comes first, then Latin-1, which old equipment knows, then UTF-8.
    """
    beyond_ascii = [text for text in texts if not text.isascii()]
    if not beyond_ascii:
        return asked_in if asked_in.term else DEFAULT
    for candidate in (asked_in, named("ISO_IR 100")):
        if candidate.term and all(map(candidate.can_hold, beyond_ascii)):
            return candidate
    return named("ISO_IR 192")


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
