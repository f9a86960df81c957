"""Parse a typed command and run it. This is the one place where roles are checked and changes audited."""

import argparse
import re
import shlex
import sqlite3
from collections.abc import Sequence
from typing import NoReturn

from appliance.audit.audit_log import BEGUN, DENIED, AuditLog
from appliance.errors import ApplianceError, PrivateError
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, Command, commands
from appliance.settings.parsing import suggestion

# What an operator can be told of. Anything else is a fault of ours.
EXPECTED = (ApplianceError, OSError, sqlite3.Error, KeyboardInterrupt)


class UsageError(ApplianceError):
    def __init__(self, message: str, topic: str = "") -> None:
        super().__init__(message)
        self.topic = topic  # The help that explains it.


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message, self.prog)


def parser_of(command: Command) -> Parser:
    parser = Parser(prog=command.name, add_help=False, allow_abbrev=False)
    for one in command.arguments:
        parser.add_argument(one.name, **one.options)
    return parser


def next_words(words: Sequence[str], among: Sequence[Command]) -> list[str]:
    """The words that can follow these in a command's name."""
    names = (command.name.split() for command in among)
    return sorted({name[len(words)] for name in names if name[: len(words)] == list(words) != name})


def find(words: Sequence[str]) -> tuple[Command, Sequence[str]]:
    """The command with the longest name that begins these words, and the rest of them."""
    table, known = commands(), list[str]()
    while len(known) < len(words) and words[len(known)].lower() in next_words(known, table):
        known.append(words[len(known)].lower())
    name, rest = " ".join(known), words[len(known) :]
    command = next((one for one in table if one.name == name), None)
    options = next_words(known, table)
    if command and not (options and rest and not rest[0].startswith("-")):
        return command, rest
    if not rest:
        raise UsageError(f"`{name}` goes on with one of: {', '.join(options)}", name)
    raise UsageError(f"there is no command {' '.join([*known, rest[0]])}{suggestion(rest[0], options)}", name)


def split_partition(words: Sequence[str]) -> tuple[str | None, list[str]]:
    """Take `--partition AE` out of the words, wherever it stands. Return that title, and the other words."""
    parser = Parser(prog=" ", add_help=False, allow_abbrev=False)
    parser.add_argument("--partition")
    options, others = parser.parse_known_args(words)
    return options.partition, others


def execute(context: CommandContext, words: Sequence[str]) -> object:
    title, words = split_partition(words)
    command, rest = find(words)
    if command.access is Access.PROCESS and context.confined:
        raise ApplianceError("that is not available on the console")
    arguments = vars(parser_of(command).parse_args(rest))
    if title is not None:
        if command.access is Access.PROCESS:
            raise UsageError(f"`{command.name}` is for every partition", command.name)
        context, rest = context.for_partition(title), [*rest, "--partition", title]
    if command.access in (Access.READ, Access.PROCESS):
        return command.run(context, **arguments)

    for name in command.private:
        rest = _discreet(rest, arguments.get(name))
    audit, what = AuditLog(context.directory), f"{command.name} {shlex.join(rest)}".strip()
    if not command.access.admits(context.role):
        audit.record(context.actor, what, DENIED)
        raise ApplianceError(f"`{command.name}` needs the service role")
    audit.record(context.actor, what, BEGUN)  # The machine may not live to record the end.
    try:
        result = command.run(context, **arguments)
    except BaseException as error:
        audit.record(context.actor, what, "failed" if isinstance(error, PrivateError) else f"failed: {explain(error)}")
        raise
    audit.record(context.actor, what)
    return result


def _discreet(words: Sequence[str], private: str | Sequence[object] | None) -> list[str]:
    """Return the words for the audit log, with a private argument replaced by dots.

    New values are left out, and so are a rule's patterns about the patient.
    """
    if not private:
        return list(words)
    if isinstance(private, str):
        return ["..." if private in (word.strip(), word.partition("=")[2].strip()) else word for word in words]
    values = {one: one[: one.find("=") + 1] + "..." for one in private if isinstance(one, str)}
    return [values.get(word) or re.sub(r"(?is)^(.*?(?:patient|0010)[^=]*=).*", r"\1...", word) for word in words]


def explain(error: BaseException) -> str:
    if isinstance(error, ApplianceError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'the data directory'}: {error.strerror or error}; check that disk and its rights"
    if isinstance(error, sqlite3.Error):
        return f"the index cannot be used: {error}; check the disk, then run `reindex`"
    # The text of an exception that we did not foresee can quote a patient's data.
    return "interrupted" if not isinstance(error, Exception) else f"a fault of ours ({type(error).__name__})"
