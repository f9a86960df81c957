"""Template filters that format values for a person to read.

Text from peers stays text: it cannot be markup, nor reorder what stands beside it.
"""

import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from urllib.parse import quote

from jinja2 import Environment, Undefined
from markupsafe import Markup, escape

from appliance.archive.attributes.normal import moment, name_groups
from appliance.errors import printable

_SPELLING = "\u00a0\u200c\u200d"  # Not printable to Python, but Persian and Indic names are written with the joiners.
_KANA = re.compile("[\u3040-\u30ff\uff66-\uff9f]")
_EAST_ASIAN = re.compile("[\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\uff66-\uff9f]")
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff]")
_TONES = {
    "good": ("ok", "open", "online", "present", "done", "completed", "TLS"),
    "accent": ("nearline", "pinned", "pending", "running", "scheduled", "in progress", "started"),
    "wary": ("warning", "offline", "full", "in the bin", "begun", "discontinued", "in trouble"),
    "bad": ("critical", "closed", "unavailable", "absent", "failed", "denied", "damaged"),
}


def install(environment: Environment) -> None:
    environment.finalize = _harmless
    environment.trim_blocks = environment.lstrip_blocks = True
    filters = (isolated, person, prose, several, count, size, megabytes, day, clock, when, span, setting, segment, tone)
    environment.filters.update({one.__name__: one for one in (*filters, columns, heading, cell)})


def plain(text: str) -> str:
    """Return the text with control and direction characters spelt out."""
    return text if text.isprintable() else "".join(c if c in _SPELLING else printable(c) for c in text)


def isolated(value: object) -> Markup:
    return Markup("<bdi>{}</bdi>").format(_harmless(value))


def person(name: str) -> Markup:
    """Format a person's name, each component group (PS3.5 6.2.1) by itself and with the family name first."""
    language = Markup(' lang="ja"' if _KANA.search(name) else "")  # Which chooses among the forms of a kanji.
    groups = [_name_group(group) for group in name_groups(name) if group]
    if not groups:
        return Markup('<span class="dim">No name</span>')
    shown = Markup(" ").join(Markup("<bdi{}>{}</bdi>").format(language, plain(group)) for group in groups)
    return Markup('<span class="person">{}</span>').format(shown)


def prose(message: str) -> Markup:
    """A command's message as a sentence, with what it has in backquotes as code."""
    parts = plain(message).split("`")
    if re.match(r"[a-z]+([ ,:]|$)", parts[0]):  # Not a setting's name.
        parts[0] = parts[0][0].upper() + parts[0][1:]
    return Markup().join(Markup("<code>{}</code>").format(part) if at % 2 else part for at, part in enumerate(parts))


def several(values: str) -> str:
    return values.replace("\\", ", ")


def count(number: int, noun: str = "") -> str:
    plural = noun if number == 1 or noun in ("", "series") else re.sub("(?<!a)y$", "ie", noun) + "s"
    return f"{number:,} {plural}".strip()


def size(byte_count: float) -> str:
    for power, unit in ((4, "TB"), (3, "GB"), (2, "MB"), (1, "kB")):
        if (amount := byte_count / 1024**power) >= 1:
            return f"{amount:,.{int(amount < 100)}f} {unit}"
    return f"{byte_count:.0f} B"


def megabytes(amount: float) -> str:
    return size(amount * 1024**2) if amount else "0 MB"


def day(text: str) -> str:
    digits = moment(text, "DA")
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:]}" if digits else plain(text)


def clock(text: str) -> str:
    digits = moment(text, "TM")
    return f"{digits[:2]}:{digits[2:4]}" if digits else text


def when(iso: str, seconds: bool = False) -> Markup:
    """Format an ISO timestamp as a <time> element, in the appliance's time zone."""
    then = datetime.fromisoformat(iso).astimezone()
    date = "Today" if then.date() == datetime.now().date() else f"{then:%F}"
    time = f"{then:%T}" if seconds else f"{then:%R}"
    return Markup('<time datetime="{0}" title="{0}">{1} {2}</time>').format(then.isoformat("T", "seconds"), date, time)


def span(seconds: int) -> str:
    for length, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"


def setting(value: object) -> str:
    """Format a setting's value as the `set` command takes it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)) or "none"


def columns(rows: Iterable[Mapping[str, object]]) -> list[str]:
    """The keys that occur in these rows, in their order."""
    return list(dict.fromkeys(key for row in rows for key in row))


def heading(key: str) -> str:
    """A key of a command's result as a column's heading."""
    words = " ".join(word.upper() if word in ("id", "uid", "ae", "mb") else word for word in key.split("_"))
    return words[:1].upper() + words[1:]


def cell(value: object, key: str) -> Markup:
    """A value of a command's result, formatted as its key suggests."""
    if value is None or value == "":
        return Markup()
    if key == "patient_name":
        return person(str(value))
    return isolated(day(str(value)) if key in ("date", "born") else setting(value))


def tone(state: str) -> str:
    """The class that gives a state its colour."""
    return next((name for name, states in _TONES.items() if state in states), "dim")


def segment(uid: str) -> str:
    return quote(uid, safe="")


def _harmless(value: object) -> object:
    """Escape a value for HTML and spell out its control characters, unless it is markup already.

    Every expression of a template passes through here. A value that a form must send back is escaped before.
    """
    if value is None or isinstance(value, Undefined):
        return ""
    return value if isinstance(value, Markup) else escape(plain(str(value)))


def _name_group(group: str) -> str:
    family, given, middle, prefix, suffix = [*group.split("^", 4), "", "", "", ""][:5]
    comma = " " if _EAST_ASIAN.search(group) or _RIGHT_TO_LEFT.search(group) else ", "
    return comma.join(filter(None, (family, " ".join(filter(None, (prefix, given, middle))), suffix)))
