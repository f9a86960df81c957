"""Tab completion of command names, options and values on the console."""

import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress

from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.context import CommandContext
from appliance.operator.table import Argument, Command


def complete(context: CommandContext, offered: Sequence[Command], typed: str) -> tuple[str, list[str]]:
    """Return the unfinished last word of `typed`, and its possible completions."""
    *before, word = typed.split(" ")
    words = [one for one in before if one and one != "--json"]
    if words[:1] == ["help"]:
        options = dispatch.next_words(words[1:], offered)
    else:
        options = dispatch.next_words(words, offered) + ([] if words else ["help", "logout"])
        with suppress(ApplianceError, OSError):
            command, rest = dispatch.find(words)
            options += _arguments(context, command, rest, word) if command in offered else []
    return word, sorted({one for one in options if one.lower().startswith(word.lower()) and one.isprintable()})


def _arguments(context: CommandContext, command: Command, given: Sequence[str], word: str) -> list[str]:
    named = {one.name: one for one in command.arguments if one.name.startswith("-")}
    takes_value = {name for name, one in named.items() if one.options.get("action") != "store_true"}
    if given and given[-1] in takes_value:
        return _values(context, named[given[-1]])
    count = sum(one not in named and last not in takes_value for last, one in zip(["", *given], given, strict=False))
    places = [one for one in command.arguments if one.name not in named]
    if places and places[-1].options.get("nargs") in ("+", "*"):
        count = min(count, len(places) - 1)
    if word.startswith("-") or count >= len(places):
        return [name for name in named if name not in given]
    return _values(context, places[count])


def _values(context: CommandContext, argument: Argument) -> list[str]:
    values: Iterable[str] = argument.suggest(context) if argument.suggest else argument.options.get("choices", ())
    return [shlex.quote(str(value)) for value in values]
