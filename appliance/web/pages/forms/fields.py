"""Build a form's fields from the arguments that its command declares, and read back the values that were typed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

from werkzeug.datastructures import MultiDict

from appliance.errors import ApplianceError
from appliance.operator.table import Argument
from appliance.web import context
from appliance.web.pages.asking import is_required, key_of

Typed = MultiDict[str, str]

BEFORE = "before."  # With a field's name, the hidden field that holds the value which the form began with.


class Control(StrEnum):
    """The kind of input with which a form shows a field."""

    TEXT = auto()
    LINES = auto()
    SWITCH = auto()
    ONE_OF = auto()
    SOME_OF = auto()
    ATTRIBUTE = auto()


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    control: Control
    hint: str = ""
    choices: Sequence[str] = ()
    default: Sequence[str] = ()
    is_required: bool = False

    @property
    def before(self) -> str:
        return BEFORE + self.name

    def text_in(self, typed: Typed) -> str:
        """Return the field's value on one line, normalised so that it can be compared."""
        if self.control is Control.SWITCH:
            return "on" if typed.get(self.name) else ""
        if self.control is Control.SOME_OF:
            return ", ".join(sorted(typed.getlist(self.name)))
        return "; ".join(_lines(typed, self.name)) if self.control is Control.LINES else typed.get(self.name, "")


@dataclass(frozen=True)
class CommaList:
    """An argument that takes some of these words, which a form offers as boxes to tick."""

    choices: Sequence[str]
    default: Sequence[str] = ()


@dataclass(frozen=True)
class Pairs:
    """An argument that takes KEYWORD=VALUE. The usual keywords get a field each, with this label and hint."""

    usual: Mapping[str, tuple[str, str]]


Shape = CommaList | Pairs | None


def fields_of(argument: Argument, label: str, shape: Shape) -> Iterator[Field]:
    key, options, required = key_of(argument), argument.options, is_required(argument)
    hint, default = options["help"], [str(options["default"])] if options.get("default") else []
    suggested = list(dict.fromkeys(argument.suggest(context.visitor().command_context))) if argument.suggest else []
    if isinstance(shape, Pairs):
        yield from (Field(name, its, Control.ATTRIBUTE, how) for name, (its, how) in shape.usual.items())
        yield Field(key, label, Control.LINES, "KEYWORD=VALUE, one on each line")
    elif isinstance(shape, CommaList):
        yield Field(key, label, Control.SOME_OF, "", shape.choices, shape.default)
    elif options.get("action") == "store_true":
        yield Field(key, label, Control.SWITCH, hint)
    elif "choices" in options:
        yield Field(key, label, Control.ONE_OF, "", list(options["choices"]), default, required or bool(default))
    elif suggested:
        control = Control.SOME_OF if _takes_many(argument) else Control.ONE_OF
        yield Field(key, label, control, "", suggested, (), required)
    elif _takes_many(argument):
        yield Field(key, label, Control.LINES, f"{hint}. One {options['metavar']} on each line", is_required=required)
    else:
        yield Field(key, label, Control.TEXT, hint, (), default, required)


def value_of(argument: Argument, shape: Shape, typed: Typed) -> object:
    key = key_of(argument)
    if isinstance(shape, CommaList):
        # Left out, it stays the default when an update changes that.
        return None if set(ticked := typed.getlist(key)) == set(shape.default) else ",".join(ticked) or "none"
    if not _takes_many(argument):
        return typed.get(key, "")
    lines = _lines(typed, key)
    if isinstance(shape, Pairs):
        changed = (name for name in shape.usual if name in typed and typed[name] != typed.get(BEFORE + name, ""))
        if not (lines := [*(f"{name}={typed[name]}" for name in changed), *lines]):
            raise ApplianceError("nothing has been filled in or changed")
    return lines


def _lines(typed: Typed, key: str) -> list[str]:
    return [line.strip() for text in typed.getlist(key) for line in text.splitlines() if line.strip()]


def _takes_many(argument: Argument) -> bool:
    return argument.options.get("nargs") == "+" or argument.options.get("action") == "append"
