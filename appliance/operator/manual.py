"""Build the help texts from the command table."""

from collections.abc import Sequence

from appliance.operator import dispatch
from appliance.operator.present import Text
from appliance.operator.table import Access, Argument, Command

HELP_WORDS = ("help", "?")
HELP_OPTIONS = ("--help", "-h")


def topic_of(words: Sequence[str]) -> list[str] | None:
    """Return the topic on which these words ask for help, or None if they do not ask for help."""
    if words[0].lower() in HELP_WORDS:
        return list(words[1:])
    return [word for word in words if word not in HELP_OPTIONS] if set(HELP_OPTIONS) & set(words) else None


def explain(topic: Sequence[str], offered: Sequence[Command]) -> list[object]:
    """Return the help on a topic, as parts to show one after another. An empty topic gives the overview."""
    if not topic:
        return [_overview(offered), Text(["`help COMMAND` gives its arguments and examples."])]
    name = " ".join(topic).lower()
    below = {one.name: one.summary for one in offered if one.name.startswith(f"{name} ")}
    if below and all(one.name != name for one in offered):
        return [below]
    command = dispatch.find(topic)[0]
    parts: list[object] = [Text([usage(command), command.summary])]
    parts += [{_spelling(one): one.options["help"] for one in command.arguments}] if command.arguments else []
    parts += [Text(["For example:", *(f"  {example}" for example in command.examples)])] if command.examples else []
    parts += [Text(["It needs the service role."])] if command.access is Access.CHANGE else []
    return [*parts, below] if below else parts


def usage(command: Command) -> str:
    return " ".join([command.name, *(_bracketed(one) for one in command.arguments)])


def _overview(offered: Sequence[Command]) -> dict[str, str]:
    overview = {}
    for word in dispatch.next_words([], offered):
        own = [one.summary for one in offered if one.name == word]
        below = ", ".join(dispatch.next_words([word], offered))
        overview[word] = f"{own[0]} Also: {below}" if own and below else below or own[0]
    return overview


def _spelling(argument: Argument) -> str:
    value = argument.options.get("metavar", "") + ("..." if argument.options.get("nargs") in ("+", "*") else "")
    return f"{argument.name} {value}".strip() if argument.name.startswith("-") else value


def _bracketed(argument: Argument) -> str:
    is_optional = argument.name.startswith("-") or argument.options.get("nargs") in ("?", "*")
    return f"[{_spelling(argument)}]" if is_optional else _spelling(argument)
