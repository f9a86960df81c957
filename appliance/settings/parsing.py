"""Turn what an operator types into values. Each function raises ValueError with what it expected."""

import difflib
import ipaddress
import re
from collections.abc import Callable, Iterable

from appliance.deferred import deferred_imports

with deferred_imports():
    from pydicom import datadict

LEVELS = ("PATIENT", "STUDY", "SERIES", "IMAGE")
PRIVATE_CLASSES = "private"
IDENTITY_PARTS = ("name", "birth_date", "sex")

_JPEG = "1.2.840.10008.1.2.4."
IMPLICIT = "1.2.840.10008.1.2"
SYNTAX_NAMES = {
    "implicit": (IMPLICIT,),
    "explicit": ("1.2.840.10008.1.2.1",),
    "big-endian": ("1.2.840.10008.1.2.2",),
    "deflated": ("1.2.840.10008.1.2.1.99",),
    "rle": ("1.2.840.10008.1.2.5",),
    "jpeg-baseline": (_JPEG + "50",),
    "jpeg-extended": (_JPEG + "51",),
    "jpeg-lossless": (_JPEG + "70", _JPEG + "57"),
    "jpeg-ls-lossless": (_JPEG + "80",),
    "jpeg-ls-lossy": (_JPEG + "81",),
    "jpeg-2000-lossless": (_JPEG + "90",),
    "jpeg-2000": (_JPEG + "91",),
    "htj2k-lossless": (_JPEG + "201", _JPEG + "202"),
    "htj2k": (_JPEG + "203",),
}
# PS3.3 C.12.1.1.2.
_UNIVERSAL_SETS = {"ISOIR192": "ISO_IR 192", "UTF8": "ISO_IR 192", "GB18030": "GB18030", "GBK": "GBK"}
_MULTI_BYTE_NUMBERS = ("87", "159", "149", "58")
_ISO_IR_NUMBERS = (*_MULTI_BYTE_NUMBERS, *"6 13 100 101 109 110 126 127 138 144 148 166 203".split())  # noqa: SIM905


def suggestion(typed: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(typed.lower(), by_lower, n=1)
    return f" (did you mean {by_lower[close[0]]}?)" if close else ""


def ae_title(text: str) -> str:
    title = text.strip()
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title):
        raise ValueError("an AE title is 1 to 16 ASCII characters, without a backslash")
    return title


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", text.strip()) or not lowest <= int(text) <= highest:
            raise ValueError(f"expected a whole number from {lowest} to {highest}, with no unit or separator")
        return int(text)

    return parse


port = whole_number(1, 65535)
pdu_size = whole_number(512, 16 * 1024 * 1024)


def switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in ("on", "true", "yes", "1", "off", "false", "no", "0"):
        raise ValueError("expected on or off")
    return word in ("on", "true", "yes", "1")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if (word := text.strip().lower()) not in choices:
            raise ValueError(f"expected one of {', '.join(choices)}")
        return word

    return parse


def identity_parts(text: str) -> tuple[str, ...]:
    """Parse the list of attributes that identify a patient. The ID and its issuer always count, named or not."""
    typed = {re.sub("patient|[-_]", "", word.lower()) for word in words(text.replace("+", ","))} - {"id", "issuer"}
    if typed - {part.replace("_", "") for part in IDENTITY_PARTS}:
        raise ValueError(f"expected some of {', '.join(IDENTITY_PARTS)}, or none")
    return tuple(part for part in IDENTITY_PARTS if part.replace("_", "") in typed)


def storage_classes(text: str) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(word.lower() for word in words(text)))
    if not all(word == PRIVATE_CLASSES or re.fullmatch(r"(?=.{1,64}$)[0-9]+(\.[0-9]+)+", word) for word in found):
        raise ValueError(f"expected SOP Class UIDs, which `conformance` lists, or {PRIVATE_CLASSES}")
    return found


def character_set(text: str) -> str:
    """Parse a value of Specific Character Set into the standard's spelling. Commas can stand for its backslashes."""
    terms = [re.sub(r"[^A-Z0-9]", "", one) for one in re.split(r"[\\,]", text.upper())]
    if len(terms) == 1 and terms[0] in _UNIVERSAL_SETS:
        return _UNIVERSAL_SETS[terms[0]]
    numbers = [re.sub("^ISO(2022)?IR", "", term) or "6" for term in terms]
    if not all(number in _ISO_IR_NUMBERS for number in numbers):
        raise ValueError("expected DICOM's terms, such as GB18030, 'ISO_IR 144' or 'ISO 2022 IR 13,ISO 2022 IR 87'")
    if len(numbers) == 1 and numbers[0] not in _MULTI_BYTE_NUMBERS:
        return f"ISO_IR {numbers[0]}"
    return "\\".join("" if number == "6" else f"ISO 2022 IR {number}" for number in numbers)


def duration_s(text: str) -> int:
    if not (match := re.fullmatch(r"([1-9][0-9]{0,3}) ?([smhd])", text.strip().lower())):
        raise ValueError("expected a time such as 90s, 10m, 2h or 7d")
    return int(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[match[2]]


def optional(parse: Callable[[str], str]) -> Callable[[str], str]:
    """Wrap a parser so that `none`, or no text, gives the empty string."""
    return lambda text: "" if text.strip().lower() in ("", "none") else parse(text)


def host_name(text: str) -> str:
    name = text.strip().lower()
    if re.fullmatch(r"[0-9.]+", name) or not re.fullmatch(r"(?=.{1,253}$)(\w[\w-]{0,62}(\.|$))+", name, re.ASCII):
        raise ValueError("a host name has only letters, digits, hyphens and dots, and is not all digits")
    return name


def ip_address(text: str) -> str:
    try:
        if "%" in text:
            raise ValueError("an address must have no zone")
        return str(ipaddress.ip_address(text.strip()))
    except ValueError as error:
        if re.fullmatch(r"[0-9.]*\b0[0-9][0-9.]*", text.strip()):
            raise ValueError("leave out the leading zeros, which some programs read as octal") from None
        raise error if "%" in text else ValueError("expected an IP address such as 10.1.2.3 or fd00::3") from None


def host(text: str) -> str:
    """Parse an IP address or a host name."""
    return ip_address(text) if re.fullmatch(r"[0-9.]+|.*:.*", text.strip()) else host_name(text)


def endpoint(text: str) -> str:
    """Parse and normalise `HOST`, `HOST:PORT` or `[IPV6]:PORT`."""
    name, number = split_endpoint(text, 0)
    return name if not number else f"[{name}]:{number}" if ":" in name else f"{name}:{number}"


def split_endpoint(text: str, default_port: int) -> tuple[str, int]:
    match = re.fullmatch(r"\[(.*)\](?::(.*))?", text.strip()) or re.fullmatch(r"([^:]*):([^:]*)", text.strip())
    name, number = match.groups() if match else (text, None)
    return host(name), default_port if number is None else port(number)


def mail_address(text: str) -> str:
    if not re.fullmatch(r"[\w.+'=-]+@[\w.-]+", text.strip(), re.ASCII):
        raise ValueError("expected a bare mail address such as pacs@example.org")
    return text.strip()


def mail_addresses(text: str) -> tuple[str, ...]:
    return tuple(map(mail_address, words(text)))


def panel_port(text: str) -> str:
    # The privileged process opens this, so it can be nothing but a serial port, and not the console's.
    name = text.strip().removeprefix("/dev/")
    if not re.fullmatch(r"auto|none|ttyS[1-9][0-9]?|tty(USB|ACM)[0-9]{1,2}", name):
        raise ValueError("expected auto, none, or a serial port such as ttyS1 or ttyUSB0; ttyS0 is the console")
    return name


def words(text: str) -> tuple[str, ...]:
    """Split a list at commas, semicolons and spaces. `none` is the empty list."""
    found = tuple(dict.fromkeys(word for word in re.split(r"[,;\s]+", text) if word))
    return () if text.strip().lower() == "none" else found


def origins(text: str) -> tuple[str, ...]:
    """Parse a list of CORS origins into the form that browsers send: lower case, with no default port."""
    found = [word.lower().removesuffix("/") for word in words(text)]
    if not all(re.fullmatch(r"\*|https?://([a-z0-9._-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?", one) for one in found):
        raise ValueError("expected origins such as https://viewer.example:3000, with no path, or * or none")
    return tuple(one.removesuffix(":443" if one.startswith("https") else ":80") for one in found)


def syntaxes(text: str) -> tuple[str, ...]:
    """Parse a list of transfer syntaxes, given by short name or UID, into UIDs."""
    uids: list[str] = []
    for word in words(text):
        if re.fullmatch(r"1\.2\.840\.10008\.1\.2(\.[0-9]+)*", word):
            uids.append(word)
        elif word.lower() in SYNTAX_NAMES:
            uids += SYNTAX_NAMES[word.lower()]
        else:
            raise ValueError(f"{word} is neither a standard transfer syntax UID nor one of {', '.join(SYNTAX_NAMES)}")
    return tuple(dict.fromkeys(uids))


def optional_syntaxes(text: str) -> tuple[str, ...]:
    if IMPLICIT in (uids := syntaxes(text)):
        raise ValueError("implicit VR little endian is DICOM's default syntax and cannot be turned off")
    return uids


def query_keys(text: str) -> tuple[str, ...]:
    """Attributes as `[LEVEL:]Keyword` or `[LEVEL:]gggg,eeee`, each returned as `LEVEL:Keyword`."""
    typed = words(re.sub(r"\(?\b([0-9A-Fa-f]{4}), ?([0-9A-Fa-f]{4})\b\)?", r"\1\2", text))
    return tuple(dict.fromkeys(_query_key(word) for word in typed))


def worklist_keys(text: str) -> tuple[str, ...]:
    """Parse the keys of a worklist query, each `Keyword` or `Keyword=PATTERN`, with commas between them."""
    found = {}
    for key in re.findall(r"\w+ *=[^,;]*|[^\s,;]+", "" if text.strip().lower() == "none" else text):
        name, _, pattern = (part.strip() for part in key.partition("="))
        keyword = _query_key(name).partition(":")[2]
        vr = datadict.dictionary_VR(keyword)
        if pattern and (vr == "SQ" or keyword == "SpecificCharacterSet" or not pattern.isprintable()):
            raise ValueError(f"{keyword} cannot be matched with that")
        if pattern and vr in ("DA", "TM") and not re.fullmatch(r"[0-9]*-?[0-9]*", pattern):
            raise ValueError(f"{keyword} takes digits, or a range such as 0700-1900")
        found[keyword] = f"{keyword}={pattern.upper() if vr == 'CS' else pattern}".removesuffix("=")
    return tuple(found.values())


def _query_key(word: str) -> str:
    level, _, name = word.rpartition(":")
    if level and level.upper() not in LEVELS:
        raise ValueError(f"{level} is not one of the levels {', '.join(LEVELS)}")
    tag = next((tag for keyword, tag in datadict.keyword_dict.items() if keyword.lower() == name.lower() != ""), None)
    if tag is None and re.fullmatch(r"[0-9A-Fa-f]{8}", name):
        tag = int(name, 16)
    if tag is None or tag not in datadict.DicomDictionary:
        raise ValueError(f"{name} is not in the DICOM data dictionary{suggestion(name, datadict.keyword_dict)}")
    vr, keyword = datadict.DicomDictionary[tag][0], datadict.DicomDictionary[tag][4]
    if "O" in (vr[0], vr[-2]) or vr in ("UN", "NONE") or tag >> 16 < 8 or not keyword:
        raise ValueError(f"{name} holds no value that a query can match")
    return f"{level.upper() or ('STUDY' if tag >> 16 == 0x0010 else 'IMAGE')}:{keyword}"
