"""The command table. A command is declared once and returns data, which each interface only presents."""

import argparse
import importlib
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Any, TypeVar

from appliance.access.accounts import Role
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.settings import parsing

Run = TypeVar("Run", bound=Callable[..., object])


class FindingsError(ApplianceError):
    """The command ran to its end and found faults. `data` is shown before the message."""

    def __init__(self, message: str, data: object) -> None:
        super().__init__(message)
        self.data = data


class Access(Enum):
    """Who may run a command, and whether it is audited."""

    READ = "Anyone may; it changes nothing"
    ACT = "Anyone may; it is audited"
    CHANGE = "It needs the service role, and is audited"
    PROCESS = "A whole process, which systemd or a shell starts"

    def admits(self, role: Role) -> bool:
        return role is Role.SERVICE or self in (Access.READ, Access.ACT)


@dataclass(frozen=True)
class Argument:
    name: str
    options: Mapping[str, Any]
    suggest: Callable[[CommandContext], Iterable[str]] | None


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    arguments: tuple[Argument, ...]
    run: Callable[..., object]
    access: Access
    examples: tuple[str, ...]
    brief: Callable[[Any], object]
    private: tuple[str, ...]


_TABLE: dict[str, Command] = {}


def argument(
    name: str, meaning: str, *, suggest: Callable[[CommandContext], Iterable[str]] | None = None, **options: Any
) -> Argument:
    """Declare a command's argument, with the options of argparse's `add_argument`. `suggest` gives Tab's values."""
    return Argument(name, {"help": meaning, **options}, suggest)


def command(
    name: str,
    *arguments: Argument,
    access: Access = Access.CHANGE,
    examples: Iterable[str] = (),
    brief: Callable[[Any], object] = lambda data: data,
    private: str | tuple[str, ...] = (),
) -> Callable[[Run], Run]:
    """Declare a function that takes a `CommandContext` and these arguments. Its docstring is the summary.

    An example is what follows the name. `brief` reshapes the data for a person; JSON has it whole.
    `private` names the arguments that identify a patient, and stay out of the audit log.
    """

    def declare(run: Run) -> Run:
        summary = (run.__doc__ or "").strip().partition("\n")[0]
        whole = tuple(f"{name} {example}".strip() for example in examples)
        _TABLE[name] = Command(
            name, summary, arguments, run, access, whole, brief, (private,) if isinstance(private, str) else private
        )
        return run

    return declare


@cache
def commands() -> list[Command]:
    package = importlib.import_module("appliance.operator.commands")
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return [_TABLE[name] for name in sorted(_TABLE)]


def checked(parse: Callable[[str], object]) -> Callable[[str], object]:
    """Make one of `settings.parsing`'s functions an argument's type, keeping its message."""

    def convert(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"'{text}': {error}") from None

    return convert


def limit_option(default: int, name: str = "--limit", most: int = 10**6) -> Argument:
    meaning = f"{'the last' if name == '--lines' else 'at most'} so many (default: {default})"
    return argument(name, meaning, metavar="N", default=default, type=checked(parsing.whole_number(1, most)))


CONFIRM = argument("--confirm", "the words that the command asks for when run without", metavar="WORDS", default="")
