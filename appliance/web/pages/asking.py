"""Run operator commands for the pages, which have no other way to the archive.

Values are passed so that they cannot be taken for the command's options.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.table import Access, Argument, Command
from appliance.settings.partitions import DEFAULT
from appliance.web import context

# What a page may read. What it may do is in `forms.actions`.
READABLE = frozenset(
    {
        *("status", "listening", "trends", "health", "alarm history", "association list", "audit", "settings"),
        *("study list", "study show", "study copies", "series show", "instance show", "patient show", "conflicts"),
        *("correction list", "correction show", "bin list", "job list", "job show", "route list", "route test"),
        *("station list", "station show", "station refused", "station trace", "worklist list", "step list"),
        *("volume list", "volume requests", "damage", "alarm list", "retention list", "retention series list"),
    }
)


@dataclass(frozen=True)
class Answer:
    """A command's result or its error message, for a part of a page that may fail while the rest is shown."""

    data: Any = None
    problem: str = ""


def result_of(command: str, /, **values: object) -> Any:
    if command not in READABLE:
        raise LookupError(f"the pages do not read `{command}`")
    return run(command_named(command), values)


def try_command(command: str, /, **values: object) -> Answer:
    try:
        return Answer(result_of(command, **values))
    except dispatch.EXPECTED as error:
        return Answer(problem=dispatch.explain(error))


def run(command: Command, values: Mapping[str, object]) -> Any:
    words = words_for(command, values)
    return dispatch.execute(
        context.visitor().command_context, words if command.access is Access.READ else with_partition(words)
    )


def with_partition(words: list[str]) -> list[str]:
    """Add the visitor's partition to a command's words, as on the console, so that the audit log names it."""
    command_context = context.visitor().command_context
    if command_context.partition == DEFAULT:
        return words
    if not (title := command_context.settings.current().titles.get(command_context.partition)):
        raise ApplianceError("this partition has been removed")
    return [f"--partition={title}", *words]


def command_named(name: str) -> Command:
    return dispatch.find(name.split())[0]


def key_of(argument: Argument) -> str:
    """Return the parameter name by which the command's function takes this argument."""
    return str(argument.options.get("dest") or argument.name.lstrip("-").replace("-", "_"))


def is_required(argument: Argument) -> bool:
    return bool(argument.options.get("required", argument.name[0] != "-" and argument.options.get("nargs") != "?"))


def words_for(command: Command, values: Mapping[str, object]) -> list[str]:
    """Build the command line that runs a command with these values.

    An option is joined to its value, and the other values stand behind `--` if one could be misread.
    """
    options, positional = list[str](), list[str]()
    for argument in command.arguments:
        value = values.get(key_of(argument))
        texts = [str(one) for one in (value if isinstance(value, list) else [value]) if one not in (None, "")]
        if "--" in texts or any("\0" in text for text in texts):  # argparse drops a `--` wherever it stands.
            raise dispatch.UsageError("a value can neither be -- nor hold a null character")
        if argument.options.get("action") == "store_true":
            options += [argument.name] if value else []
        elif argument.name.startswith("-"):
            options += [f"{argument.name}={text}" for text in texts]
        elif not texts and is_required(argument):
            raise dispatch.UsageError(f"{argument.options['metavar']} is missing: {argument.options['help']}")
        else:
            positional += texts
    fence = ["--"] if any(text.startswith("-") for text in positional) else []
    return [*command.name.split(), *options, *fence, *positional]
